// Each condition has a shape of its own, so that none is told by its colour alone.

import { h } from "../dom.js";

const CIRCLE = "M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5z";
const PATHS = {
  critical: "M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4zM6 6l4 4M10 6l-4 4",
  warning: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.5v.1",
  stale: `${CIRCLE}M8 4.5V8l2.5 1.5`,
  info: `${CIRCLE}M8 7.5V11M8 5v.1`,
  ok: "M2.75 8.5l3.5 3.5 7-8",
  waiting: "M4 2h8M4 14h8M5 2c0 5 6 7 6 12M11 2c0 5-6 7-6 12",
  ended: "M3.5 14.25V2.5h9l-2 3 2 3h-9",
  charge: "M8 13V3M4 7l4-4 4 4",
  discharge: "M8 3v10M4 9l4 4 4-4",
  rest: "M6 3.5v9M10 3.5v9",
  download: "M8 2v8M4.5 7L8 10.5 11.5 7M2.5 13.5h11",
  light:
    "M8 5.25a2.75 2.75 0 1 0 0 5.5 2.75 2.75 0 0 0 0-5.5zM8 1.5v1M8 13.5v1M1.5 8h1M13.5 8h1M3.4 3.4l.7.7M11.9 11.9l.7.7M3.4 12.6l.7-.7M11.9 4.1l.7-.7",
  dark: "M13.5 9.5A5.9 5.9 0 1 1 6.5 2.5a5.2 5.2 0 0 0 7 7z",
  offline: `${CIRCLE}M3.6 3.6l8.8 8.8`,
  unwatched: "M1.5 8C3 5 5.3 3.75 8 3.75S13 5 14.5 8C13 11 10.7 12.25 8 12.25S3 11 1.5 8zM2.5 13.5l11-11",
  old: "M2 2.75h12v3H2zM3 5.75v7.5h10v-7.5M6.5 8.5h3",
  differs: "M3 6h10M3 10h10M10.5 2.5l-5 11",
  unsure: "M2.5 6.5c2-3 3.5 0 5.5-.5s3.5 2 5.5-1M2.5 11c2-3 3.5 0 5.5-.5s3.5 2 5.5-1",
  note: "M2.5 2.75h11v8h-6l-3 2.75v-2.75h-2z",
  edit: "M2.5 13.5l.75-3.25 7.75-7.75 2.5 2.5-7.75 7.75zM9.5 4l2.5 2.5",
  silence: "M3 11.5h10c-1-1-1.25-2-1.25-5a3.75 3.75 0 0 0-7.5 0c0 3-.25 4-1.25 5zM6.75 13.75h2.5M2 2l12 12",
  undo: "M5.5 3L2.5 6l3 3M2.5 6H10a3.5 3.5 0 0 1 0 7H7",
  learn: "M2 12.5l4-4.5 2.5 2.5L14 4M10.5 4H14v3.5",
  lock: "M3.5 7h9v6.5h-9zM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
  previous: "M10 3L5 8l5 5",
  next: "M6 3l5 5-5 5",
};

export function icon(name) {
  return name in PATHS && h("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d: PATHS[name] }));
}
