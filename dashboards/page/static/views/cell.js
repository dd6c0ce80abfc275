// One cell: how healthy it is, how long it will last, and what those numbers rest on.

import { undoButton } from "../actions/buttons.js";
import { curveChart, featureChart, healthChart, lifeChart } from "../charts/history.js";
import { readingsChart } from "../charts/readings.js";
import { h } from "../dom.js";
import { badge, card, cellLink, emptyState, noCellsYet, nothing, table, tag } from "../parts/blocks.js";
import { download, pageNumber, switcher } from "../parts/controls.js";
import { moment, percent, sentence, UNKNOWN, whole } from "../parts/format.js";
import { cellOf, outlook, shownOf } from "../parts/status.js";
import { alertTable, fileTable, noticeTable, noticeTotal } from "../parts/tables.js";
import { go, linkWith, route } from "../route.js";
import { aheadCard } from "./cell_ahead.js";
import { checkupCards } from "./cell_checkups.js";
import { curvesCard, figuresCard, sweepsCard } from "./cell_curves.js";
import { allCyclesLink, cyclesCard, cycleZoom } from "./cell_cycles.js";
import { cellHead, picker } from "./cell_head.js";

export const title = "Cell";

const DAY_S = 86400;
const SPANS = [
  ["6 h", DAY_S / 4],
  ["24 h", DAY_S],
  ["7 days", 7 * DAY_S],
  ["30 days", 30 * DAY_S],
  ["All", 4e9],
];
const spanS = () => Number(route.span) || DAY_S;

export function requests({ cell }) {
  const cellId = route.cell || cell?.tile?.status.cell_id;
  const within = { first: route.first, last: route.last };
  return {
    cell: { cell: route.cell, ...within },
    ...(cellId && {
      ahead: { cell: cellId },
      figures: { cell: cellId, figures: route.figures, axis: route.axis, ...within },
      cycles: { cell: cellId, figures: route.figures, page: pageNumber(), ...within },
      checkups: { cell: cellId },
      curves: { cell: cellId, cycles: route.cycles, smoothing: route.smoothing },
      sweeps: { cell: cellId, sweeps: route.sweeps },
      readings: { cell: cellId, span_s: spanS(), to_s: Number(route.to) },
    }),
  };
}

export function draw({ cell: view, ahead, figures, cycles, checkups, curves, sweeps, readings }) {
  if (!view.cell_ids.length) return noCellsYet();
  if (!view.tile) {
    return emptyState(
      "No such cell",
      h("p", null, `This store has no cell named “${route.cell}”.`),
      picker(view.cell_ids),
    );
  }
  const cell = cellOf(view.tile);
  // The address had a former name of the cell.
  if (route.cell && route.cell !== cell.cell_id)
    queueMicrotask(() => go(linkWith({ cell: cell.cell_id }), { replace: true }));
  const siblings = view.siblings.map(({ tile, soh }) => ({ ...cellOf(tile), outline: soh }));
  return [
    cellHead(cell, view),
    h(
      "div.cards",
      { key: cell.cell_id },
      checkupCards(cell, checkups),
      healthCard(cell, view, siblings),
      aheadCard(ahead),
      figuresCard(cell, figures, view.notes, curves, cycleZoom()),
      cyclesCard(cell, cycles),
      curvesCard(curves),
      sweepsCard(sweeps),
      readingsCard(cell, readings, view.notes),
      methodCards(view.history),
      editCard(view.edits),
      cycleNoteCard(view.history.cycle_notes),
      recordCards(cell, view),
      siblingCard(siblings),
    ),
  ];
}

function thinning(...series) {
  return (
    series.some(({ points, total }) => points.length < total) &&
    "Thinned for drawing, with dips and peaks kept. Drag across the chart for every cycle"
  );
}

function recipeOf(history, definition) {
  const info = history.definitions.find((one) => one.definition === definition);
  return info?.recipe ?? (definition === "own-trend" ? "The cell's own trend" : `${definition} (no longer in use)`);
}

function healthCard(cell, { history, notes, life }, siblings) {
  const { measured, estimated, health_as } = history;
  if (![measured, ...estimated].some((series) => series.total)) return null;
  const named = estimated.map((series) => ({ ...series, name: recipeOf(history, series.definition) }));
  return card(
    health_as !== "soh" ? "Capacity" : cell.soh_checkup ? "SoH of each cycle" : "State of health",
    {
      wide: true,
      note: thinning(measured, ...estimated),
      tools: h(
        "div.tools",
        null,
        allCyclesLink(),
        estimated.length + history.life.length > 0 && download("predictions", "Predictions", cell.cell_id),
      ),
    },
    // A life that rests on check-ups counts ageing cycles, and this chart counts all.
    healthChart({ ...history, estimated: named }, cell.soh_checkup ? null : life, siblings, notes, cycleZoom()),
  );
}

function methodCards(history) {
  const infoOf = (definition) => history.definitions.find((info) => info.definition === definition);
  const definitions = new Set([...history.life, ...history.features, ...history.curves].map((item) => item.definition));
  const cardsOf = (definition) => {
    const [life, feature, curve] = [history.life, history.features, history.curves].map((items) =>
      items.find((item) => item.definition === definition),
    );
    const recipe = recipeOf(history, definition);
    const one = (name, note, chart) => card(name, { key: `${name} ${definition}`, note: `${recipe}: ${note}` }, chart);
    return [
      curve &&
        one("Reference and latest curve", infoOf(definition)?.points ?? "the two points are marked", curveChart(curve)),
      feature && one("Two-point feature", "the input of the model", featureChart(feature)),
      life && one("Life forecast", "as it stood at each cycle", lifeChart(life)),
    ];
  };
  return [...definitions].map(cardsOf);
}

function readingsCard(cell, readings, notes) {
  if (cell.voltage_v == null && !readings?.buckets.length) return null;
  const spans = SPANS.map(([words, span]) => [words, !route.to && span === spanS(), { span, to: "" }]);
  const zoom = (fromS, toS) =>
    go(linkWith(toS ? { span: Math.ceil(toS - fromS), to: Math.ceil(toS) } : { span: "", to: "" }));
  const thinned = readings?.buckets.some((bucket) => bucket.count > 1);
  return card(
    "Readings",
    {
      wide: true,
      note: `${thinned ? "Least to greatest of the stored readings" : "One sample is stored in each interval"}. Drag across the chart for detail`,
      tools: h("div.tools", null, switcher("Time span", spans), download("readings", "Readings", cell.cell_id)),
    },
    readings?.buckets.length
      ? readingsChart(readings, cell.has_clock, notes, zoom)
      : nothing(readings ? "No readings in this span." : "Loading…"),
  );
}

function cycleNoteCard(notes) {
  const which = ({ cycles, first, last }) =>
    cycles > 1 ? `${whole(cycles)} from ${whole(first)} to ${whole(last)}` : whole(last);
  const columns = [
    ["Cycles", which, "aside"],
    ["What", ({ note }) => sentence(note), "prose"],
  ];
  const note = "Why a figure is blank, or what was mended. These are the latest; the download of the cycles has all";
  return notes.length > 0 && card("Remarks on cycles", { wide: true, note }, table(columns, notes));
}

function editCard(edits) {
  const words = (entry) => [
    h(entry.undone ? "s" : "span", null, entry.action === "note" ? entry.words : sentence(entry.words)),
    tag(entry.undone && "undone"),
  ];
  const columns = [
    ["When", (entry) => moment(entry.time_s, true), "aside"],
    ["Kind", (entry) => (entry.action === "note" ? "Note" : "Edit"), "aside"],
    ["What", words, "prose.typed"],
    ["Cycle", (entry) => whole(entry.cycle), "number"],
    ["", (entry) => entry.can_undo && undoButton(entry), "buttons"],
  ];
  return edits.length > 0 && card("Notes and edits", { wide: true }, table(columns, edits));
}

function recordCards(cell, { history: { alerts, notices }, answers, files }) {
  return [
    card(
      "Alerts",
      {
        wide: true,
        note: shownOf(alerts.alerts.length, alerts.total),
        tools: alerts.total > 0 && download("alerts", "Alerts", cell.cell_id),
      },
      alerts.total
        ? alertTable(alerts.alerts, { hasClock: () => cell.has_clock })
        : nothing("None has fired for this cell."),
      answers.length > 0 &&
        h(
          "ul.note",
          null,
          answers.map(({ message }) => h("li", null, message)),
        ),
    ),
    notices.latest.length > 0 &&
      card(
        "Notices",
        {
          wide: true,
          note: shownOf(notices.latest.length, noticeTotal(notices)),
          tools: download("notices", "All", cell.cell_id),
        },
        noticeTable(notices.latest, {}),
      ),
    files.matching > 0 && card("Files", { wide: true }, fileTable(files.reports, {})),
  ];
}

function siblingCard(siblings) {
  const columns = [
    ["Cell", (cell) => cellLink(cell.cell_id)],
    ["Condition", (cell) => badge(cell.condition)],
    ["Channel", (cell) => cell.channel || UNKNOWN],
    ["Cycle", (cell) => whole(cell.cycle), "number"],
    ["SoH", (cell) => percent(cell.soh), "number"],
    ["Outlook", (cell) => outlook(cell) || UNKNOWN],
  ];
  const note = "The nearest channels with cells like this one";
  return siblings.length > 0 && card("Siblings", { wide: true, note }, table(columns, siblings));
}
