// Is anything wrong now, which cells need me, and when does a channel come free?

import { h } from "../dom.js";
import { badge, callout, noCellsYet, nothing, verdict } from "../parts/blocks.js";
import { choice, download, fileLinks, search, switcher } from "../parts/controls.js";
import { count, day, sentence, whole } from "../parts/format.js";
import { showAllLink } from "../parts/selection.js";
import { cellOf, lifeAmount, place } from "../parts/status.js";
import { linkTo, linkWith, route } from "../route.js";
import { compactTile, tile } from "./tile.js";

export const title = "Rig";
export const requests = () => ({ rig: { search: route.search }, learning: {} });
// The search box must stay while nothing matches what is being typed.
export const drawsNoCells = true;

const CONDITIONS = ["critical", "warning", "unwatched", "stale", "info", "ok", "old", "waiting", "ended"];
const LONGEST_NAME = 26;
const NATURAL = new Intl.Collator("en", { numeric: true });
const ascending = (one, other) => (one < other ? -1 : one > other ? 1 : 0);
const isFree = (cell) => cell.activity === "ended";
const isIn = (cell, condition) => cell.counts_as.includes(condition);
const ORDERS = new Map([
  ["channel", (a, b) => NATURAL.compare(`${place(a)} ${a.cell_id}`, `${place(b)} ${b.cell_id}`)],
  ["free", soonestFree],
]);

function soonestFree(a, b) {
  const by = (field) => ascending(a.life?.[field] ?? Infinity, b.life?.[field] ?? Infinity);
  const spent = (cell) => cell.life?.remaining <= 0;
  return ascending(isFree(b), isFree(a)) || ascending(spent(b), spent(a)) || by("end_time_s") || by("remaining");
}

export function draw({ rig, learning }, totals, health, choices) {
  if (!choices.cells) return noCellsYet();
  const all = rig.map(cellOf);
  // The cells of a closed project have left the rig, unless they are asked for.
  const cells = route.project || route.search ? all : all.filter((cell) => !cell.closed);
  const chosen = { search: route.search, only: route.only };
  const shown = cells.filter((cell) => !route.only || isIn(cell, route.only));
  if (ORDERS.has(route.sort)) shown.sort(ORDERS.get(route.sort));
  const compact = route.size === "compact";
  return [
    h("div.summary", null, overall(cells, choices.cells), counters(cells), nextFree(cells)),
    predictionNote(cells, learning),
    closedNote(all.length - cells.length, choices.closed_projects),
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
      download("statuses", "Cells", null, chosen),
      download("cycles", "Cycles", null, chosen),
      fileLinks(chosen),
    ),
    shown.length
      ? h(
          compact ? "div.tiles.compact" : "div.tiles",
          { style: nameWidth(shown) },
          shown.map(compact ? compactTile : tile),
        )
      : nothing("No cell matches. ", h("a", { href: showAllLink() }, "Show all")),
  ];
}

/** Compact tiles are as wide as nearly all of their names. A longer name takes more lines, and none is cut off. */
function nameWidth(cells) {
  const lengths = cells.map((cell) => cell.cell_id.length).sort((a, b) => a - b);
  return `--name-length: ${Math.min(LONGEST_NAME, lengths[Math.floor(0.95 * lengths.length)])}`;
}

function closedNote(hidden, projects) {
  const link = (project) => [" ", h("a", { href: linkWith({ project }) }, project)];
  const words = `${count(hidden, "cell has", "cells have")} left the rig, and downloads still include them. Closed:`;
  return hidden > 0 && h("p.note", null, words, projects.map(link));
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
  const troubled = cells.filter((cell) => cell.needs_attention);
  const condition =
    CONDITIONS.find((one) => troubled.some((cell) => cell.condition === one)) ??
    (some("ok", "info", "ended") ? "ok" : some("old") ? "old" : "waiting");
  const words = troubled.length
    ? `${count(troubled.length, "cell needs", "cells need")} attention`
    : { ok: "Nothing needs attention", old: "No test is running", waiting: "No data to judge" }[condition];
  const scope = cells.length < total ? `${whole(cells.length)} of ${count(total, "cell")}` : count(total, "cell");
  const rigs = new Set(cells.map((cell) => cell.rig).filter(Boolean)).size;
  const blind = cells.filter((cell) => cell.unchecked.length && !isFree(cell) && !cell.past).length;
  const unchecked = h("a", { href: linkTo("alerts") }, `${count(blind, "cell has", "cells have")} an unchecked alarm`);
  return verdict(condition, words, scope, rigs > 0 && ` on ${count(rigs, "rig")}`, blind > 0 && [" · ", unchecked]);
}

function counters(cells) {
  const counter = (condition) => {
    const number = cells.filter((cell) => isIn(cell, condition)).length;
    if (!number && ["unwatched", "stale", "info", "old", "waiting"].includes(condition) && route.only !== condition)
      return null;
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
  return h("div.counters", null, CONDITIONS.map(counter));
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
