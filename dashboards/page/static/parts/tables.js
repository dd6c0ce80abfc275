// Tables that more than one view shows.

import { h } from "../dom.js";
import { badge, cellLink, table } from "./blocks.js";
import { moment, sentence, whole } from "./format.js";

const NOTICE_WORDS = {
  gap: "Gap",
  curve_set_aside: "Curve set aside",
  overlap: "Overlap skipped",
  wider_window: "Wider window",
};
const CELL_COLUMN = ["Cell", (row) => cellLink(row.cell_id)];

export function alertTable(alerts, { hasClock, withCell }) {
  const state = (alert) => (alert.state === "firing" ? badge(alert.severity) : badge("ok", "Resolved"));
  return table(
    [
      ["Alert", state],
      ...(withCell ? [CELL_COLUMN] : []),
      ["Rule", (alert) => h("code", null, alert.rule)],
      ["What", (alert) => sentence(alert.message), "prose"],
      ["Cycle", (alert) => whole(alert.cycle), "number"],
      ["When", (alert) => moment(alert.time_s, hasClock(alert.cell_id)), "aside"],
    ],
    alerts,
  );
}

export function noticeTable(notices, { withCell }) {
  return table(
    [
      ...(withCell ? [CELL_COLUMN] : []),
      ["Kind", (notice) => NOTICE_WORDS[notice.kind] ?? notice.kind, "aside"],
      ["Cycle", (notice) => whole(notice.cycle), "number"],
      ["What", (notice) => sentence(notice.message), "prose"],
    ],
    notices,
  );
}

export function noticeTotal({ total_by_kind }) {
  return Object.values(total_by_kind).reduce((sum, number) => sum + number, 0);
}
