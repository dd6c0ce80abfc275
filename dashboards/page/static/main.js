import { afterChange, noteAccess } from "./actions/send.js";
import { h, render } from "./dom.js";
import { Feed } from "./feed.js";
import { emptyState, nothing } from "./parts/blocks.js";
import { showAllLink } from "./parts/selection.js";
import { followRoute, route, selection } from "./route.js";
import * as alerts from "./views/alerts.js";
import * as cell from "./views/cell.js";
import * as compare from "./views/compare.js";
import * as files from "./views/files.js";
import { frame } from "./views/frame.js";
import * as models from "./views/models.js";
import * as outlook from "./views/outlook.js";
import * as rig from "./views/rig.js";

/**
 * @typedef {object} View
 * @property {string} title
 * @property {(data: any) => Record<string, object>} requests The server's routes that it needs, with their parameters.
 * @property {(data: any, totals: any, health: any, choices: any) => any} draw
 * @property {boolean} [drawsNoCells] It is drawn even if no cell is selected.
 */

/** @type {Map<string, View>} */
const VIEWS = new Map(Object.entries({ rig, cell, compare, outlook, alerts, files, models }));
const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const feeds = new Map();

function currentData() {
  return Object.fromEntries([...feeds].map(([name, feed]) => [name, feed.answer?.view]));
}

function followFeeds(requests) {
  for (const [name, feed] of feeds) {
    if (name in requests) continue;
    feed.stop();
    feeds.delete(name);
  }
  for (const [name, parameters] of Object.entries(requests)) {
    if (!feeds.has(name)) feeds.set(name, new Feed(name, refresh));
    feeds.get(name).follow({ ...selection(), ...parameters });
  }
}

/** A fault in drawing must not leave old numbers on a wall screen. */
function drawn(view, { totals, health, choices }) {
  if (!totals.cells && choices.cells && !view.drawsNoCells)
    return nothing("No cell matches. ", h("a", { href: showAllLink() }, "Show all"));
  try {
    return view.draw(currentData(), totals, health, choices);
  } catch (error) {
    reportError(error);
    return emptyState("This view could not be drawn", String(error));
  }
}

function refresh() {
  const name = VIEWS.has(route.view) ? route.view : "rig";
  const view = VIEWS.get(name);
  const dark = route.theme ? route.theme === "dark" : prefersDark.matches;
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  followFeeds(view.requests(currentData()));
  const feed = feeds.get(name);
  noteAccess(feed.answer?.access);
  const content = feed.answer && drawn(view, feed.answer);
  const failing = [...feeds.values()].filter((other) => other !== feed && other.trouble?.reason);
  render(document.getElementById("page"), frame({ views: VIEWS, name, feed, failing, dark, content, refresh }));
  const firing = feed.answer?.totals.firing_alerts;
  const isDown = feed.trouble || feed.answer?.health.absences.length > 0;
  document.title = `${isDown ? "(not live) " : firing ? `(${firing}) ` : ""}${view.title} · rigwatch`;
}

followRoute(refresh);
afterChange(() => {
  for (const feed of feeds.values()) feed.askNow();
});
prefersDark.addEventListener("change", refresh);
refresh();
