// The table of a cell's cycles, and the range of cycles that the cell view is zoomed to.

import { titled } from "../charts/scales.js";
import { h } from "../dom.js";
import { card, nothing, table, tag } from "../parts/blocks.js";
import { entry, labelled, pager } from "../parts/controls.js";
import { moment, precise, sentence, UNKNOWN, whole } from "../parts/format.js";
import { accepted, go, linkWith } from "../route.js";

const DIGITS = 5;

/** The chosen cycles as the charts take them: their range, if one is chosen, and the way to choose another. */
export function cycleZoom() {
  const [first, last] = [accepted("first"), accepted("last")];
  return {
    range: first || last ? [Number(first || 0), Number(last || Infinity)] : null,
    choose: (from, to) =>
      go(linkWith({ first: from == null ? "" : String(from), last: to == null ? "" : String(to), page: "" })),
  };
}

export function allCyclesLink() {
  return cycleZoom().range && h("a.button", { href: linkWith({ first: "", last: "", page: "" }) }, "Zoom out");
}

export function cyclesCard(cell, view) {
  const isZoomed = Boolean(cycleZoom().range);
  if (!view || (!view.total && !isZoomed)) return null;
  const figure = ({ title, unit }, place) => [
    titled(title, unit),
    (row) => precise(row.values[place], DIGITS),
    "number",
  ];
  const remarks = ({ marks, note }) => (marks.length || note ? [sentence(note), marks.map(tag)] : UNKNOWN);
  const columns = [
    ["Cycle", (row) => whole(row.cycle), "number"],
    ["When", (row) => moment(row.time_s, cell.has_clock), "aside"],
    ...view.columns.map(figure),
    ["Remarks", remarks, "prose"],
  ];
  const paging = pager(view.page_size, view.rows.length, view.total);
  const end = (name, words) => labelled(words, entry(name, "", { inputmode: "numeric" }));
  const turns = isZoomed ? paging.buttons("Earlier", "Later") : paging.buttons("Later", "Earlier");
  return card(
    "Table of cycles",
    {
      wide: true,
      note: paging.note,
      tools: h("div.tools", null, end("first", "From cycle"), end("last", "to cycle"), allCyclesLink(), turns),
    },
    view.rows.length ? table(columns, view.rows) : nothing("The cell has no cycle in that range."),
  );
}
