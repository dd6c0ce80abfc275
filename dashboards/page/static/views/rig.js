// Is anything wrong now, which cells need me, and when does a channel come free?

import { h } from "../dom.js";
import { badge, callout, noCellsYet, nothing, verdict } from "../parts/blocks.js";
import { choice, download, fileLinks, search, switcher } from "../parts/controls.js";
import { count, day, sentence, whole } from "../parts/format.js";
import { cellOf, lifeAmount, place } from "../parts/status.js";
import { linkTo, linkWith, route } from "../route.js";
import { compactTile, tile } from "./tile.js";

export const title = "Rig";
export const requests = () => ({ rig: {}, learning: {} });

const NATURAL = new Intl.Collator("en", { numeric: true });
const ascending = (one, other) => (one < other ? -1 : one > other ? 1 : 0);
const isFree = (cell) => cell.activity === "ended";
// An ended cell whose alert still fires counts under both.
const isIn = (cell, condition) => (condition === "ended" ? isFree(cell) : cell.condition === condition);
const ORDERS = new Map([
  ["channel", (a, b) => NATURAL.compare(`${place(a)} ${a.cell_id}`, `${place(b)} ${b.cell_id}`)],
  ["free", soonestFree],
]);

function soonestFree(a, b) {
  const by = (field) => ascending(a.life?.[field] ?? Infinity, b.life?.[field] ?? Infinity);
  const spent = (cell) => cell.life?.remaining <= 0;
  return isFree(b) - isFree(a) || spent(b) - spent(a) || by("end_time_s") || by("remaining");
}

export function draw({ rig, learning }) {
  const all = rig.map(cellOf);
  if (!all.length) return noCellsYet();
  const text = (cell) => [cell.cell_id, place(cell), cell.chemistry, ...Object.values(cell.labels)].join(" ");
  const cells = all.filter((cell) => text(cell).toLowerCase().includes((route.search ?? "").toLowerCase()));
  const shown = cells.filter((cell) => !route.only || isIn(cell, route.only));
  if (ORDERS.has(route.sort)) shown.sort(ORDERS.get(route.sort));
  const compact = route.size === "compact";
  return [
    h("div.summary", null, overall(cells, all.length), counters(cells), nextFree(cells)),
    predictionNote(all, learning),
    h(
      "div.toolbar",
      null,
      search(),
      choice("sort", "Order", [
        ["", "Worst first"],
        ["free", "Next to come free"],
        ["channel", "By channel"],
      ]),
      h("span.spacer"),
      switcher("Tile size", [
        ["Full", !compact, { size: "" }],
        ["Compact", compact, { size: "compact" }],
      ]),
      download("statuses", "All cells"),
      download("cycles", "Cycles"),
      fileLinks({}),
    ),
    shown.length
      ? h(compact ? "div.tiles.compact" : "div.tiles", null, shown.map(compact ? compactTile : tile))
      : nothing(
          "No cell matches. ",
          h("a", { href: linkWith({ rig: "", chemistry: "", search: "", only: "" }) }, "Show all"),
        ),
  ];
}

/** Said once here, and not on every tile. */
function predictionNote(cells, learning) {
  const more = (words) => h("a", { href: linkTo("models") }, words);
  const ready = learning?.readiness.find(({ enough, new_since_learning }) => enough && new_since_learning > 0);
  if (ready) return callout("info", `${sentence(ready.scope)}: ${ready.message} `, more("Go to learning"));
  const lacking = cells.filter(
    (cell) => cell.no_prediction && !cell.life && !cell.life_doubt && cell.soh_estimated == null,
  );
  const which = lacking.length < cells.length ? ` for ${count(lacking.length, "cell")}` : "";
  return lacking.length > 0 && h("p.note", null, `No prediction yet${which}. `, more("See why"));
}

function overall(cells, total) {
  const some = (...conditions) => cells.some((cell) => conditions.includes(cell.condition));
  const troubled = cells.filter((cell) => ["critical", "warning", "stale"].includes(cell.condition));
  const condition = troubled[0]?.condition ?? (some("ok", "info", "ended") ? "ok" : some("old") ? "old" : "waiting");
  const words = troubled.length
    ? `${count(troubled.length, "cell needs", "cells need")} attention`
    : { ok: "Nothing needs attention", old: "No test is running", waiting: "No data to judge" }[condition];
  const scope =
    cells.length < total ? `${whole(cells.length)} of ${count(total, "cell")}, filtered` : count(total, "cell");
  const rigs = new Set(cells.map((cell) => cell.rig).filter(Boolean)).size;
  const blind = cells.filter((cell) => cell.unchecked.length && !isFree(cell)).length;
  const unchecked = h("a", { href: linkTo("alerts") }, `${count(blind, "cell has", "cells have")} an unchecked alarm`);
  return verdict(condition, words, scope, rigs > 0 && ` on ${count(rigs, "rig")}`, blind > 0 && [" · ", unchecked]);
}

function counters(cells) {
  const counter = (condition) => {
    const number = cells.filter((cell) => isIn(cell, condition)).length;
    if (!number && ["stale", "info", "old", "waiting"].includes(condition) && route.only !== condition) return null;
    const chosen = route.only === condition;
    return h(
      "a.counter",
      {
        key: condition,
        href: linkWith({ only: chosen ? "" : condition }),
        "aria-current": chosen,
        "data-zero": !number,
      },
      h("span.value", null, whole(number)),
      badge(condition),
    );
  };
  return h(
    "div.counters",
    null,
    ["critical", "warning", "stale", "info", "ok", "old", "waiting", "ended"].map(counter),
  );
}

function nextFree(cells) {
  const free = cells.filter(isFree).length;
  const [next] = cells.filter((cell) => !isFree(cell) && !cell.old && cell.life?.remaining != null).sort(soonestFree);
  if (!next && !free) return null;
  const when = ({ remaining, end_time_s, target }) =>
    remaining <= 0 ? "Now" : end_time_s ? `≈ ${day(end_time_s)}` : `≈ ${lifeAmount(remaining, target)}`;
  return h(
    "a.next-free",
    { href: next ? linkTo("cell", { cell: next.cell_id }) : linkWith({ sort: "free" }) },
    h("span.note", null, "Next to reach end of life"),
    h("span.value", null, next ? when(next.life) : free && free === cells.length ? "All have ended" : "No forecast"),
    h("span.note.clip", null, [next?.cell_id, `${count(free, "channel")} free`].filter(Boolean).join(" · ")),
  );
}
