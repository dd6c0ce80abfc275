import { render } from "./dom.js";
import { Feed } from "./feed.js";
import { followRoute, route } from "./route.js";
import * as alerts from "./views/alerts.js";
import * as cell from "./views/cell.js";
import { frame } from "./views/frame.js";
import * as models from "./views/models.js";
import * as rig from "./views/rig.js";

// A view has a `title`, `requests(data)` that names the server's routes it needs, and `draw(data)`.
const VIEWS = new Map(Object.entries({ rig, cell, alerts, models }));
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
    feeds.get(name).follow(parameters);
  }
}

function refresh() {
  const name = VIEWS.has(route.view) ? route.view : "rig";
  const view = VIEWS.get(name);
  const dark = route.theme ? route.theme === "dark" : prefersDark.matches;
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  followFeeds(view.requests(currentData()));
  const feed = feeds.get(name);
  const content = feed.answer && view.draw(currentData(), feed.answer.totals);
  render(document.getElementById("page"), frame({ views: VIEWS, name, feed, dark, content }));
  const alerting = feed.answer?.totals.alerting;
  document.title = `${feed.trouble ? "(not live) " : alerting ? `(${alerting}) ` : ""}${view.title} · rigwatch`;
}

followRoute(refresh);
prefersDark.addEventListener("change", refresh);
refresh();
