// One cell: how healthy it is, how long it will last, and what those numbers rest on.

import { curveChart, efficiencyChart, featureChart, healthChart, lifeChart } from "../charts/history.js";
import { readingsChart } from "../charts/readings.js";
import { h } from "../dom.js";
import { badge, card, cellLink, emptyState, noCellsYet, nothing, table } from "../parts/blocks.js";
import { download, switcher } from "../parts/controls.js";
import { percent, UNKNOWN, whole } from "../parts/format.js";
import { cellOf, outlook, shownOf } from "../parts/status.js";
import { alertTable, noticeTable, noticeTotal } from "../parts/tables.js";
import { go, linkWith, route } from "../route.js";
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
  return {
    cell: { cell: route.cell },
    ...(cellId && { readings: { cell: cellId, span_s: spanS(), to_s: Number(route.to) } }),
  };
}

export function draw({ cell: view, readings }) {
  if (!view.cell_ids.length) return noCellsYet();
  if (!view.tile) {
    return emptyState(
      "No such cell",
      h("p", null, `This store has no cell named “${route.cell}”.`),
      picker(view.cell_ids),
    );
  }
  const cell = cellOf(view.tile);
  const siblings = view.siblings.map(({ tile, soh }) => ({ ...cellOf(tile), outline: soh }));
  return [
    cellHead(cell, view),
    h(
      "div.cards",
      { key: cell.cell_id },
      healthCard(cell, view.history, siblings),
      methodCards(cell, view.history),
      readingsCard(cell, readings),
      recordCards(cell, view.history),
      siblingCard(siblings),
    ),
  ];
}

function thinning(...series) {
  return series.some(({ points, total }) => points.length < total) && "Thinned for drawing; dips and peaks are kept";
}

function recipeOf(history, definition) {
  return history.definitions.find((info) => info.definition === definition)?.recipe ?? definition;
}

function healthCard(cell, history, siblings) {
  const { measured, estimated, health_as } = history;
  const named = estimated.map((series) => ({ ...series, name: recipeOf(history, series.definition) }));
  return card(
    health_as === "soh" || !estimated.length ? "State of health" : "Capacity",
    {
      wide: true,
      note: thinning(measured, ...estimated),
      tools: h(
        "div.tools",
        null,
        download("cycles", "Cycles", cell.cell_id),
        download("predictions", "Predictions", cell.cell_id),
      ),
    },
    measured.total || estimated.length
      ? healthChart({ ...history, estimated: named }, cell.life, siblings)
      : nothing("No capacity has been measured or estimated yet."),
  );
}

function methodCards(cell, history) {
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
      life &&
        one(
          "Life forecast",
          "as it stood at each cycle",
          lifeChart(life, infoOf(definition)?.target ?? cell.life?.target ?? ""),
        ),
    ];
  };
  return [
    [...definitions].map(cardsOf),
    history.efficiency.total > 0 &&
      card(
        "Coulombic efficiency",
        { note: thinning(history.efficiency) || "Discharge over charge capacity" },
        efficiencyChart(history.efficiency),
      ),
  ];
}

function readingsCard(cell, readings) {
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
      ? readingsChart(readings, cell.has_clock, zoom)
      : nothing(readings ? "No readings in this span." : "Loading…"),
  );
}

function recordCards(cell, { alerts, notices }) {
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
    ),
    notices.latest.length > 0 &&
      card(
        "Gaps and data not used",
        {
          wide: true,
          note: shownOf(notices.latest.length, noticeTotal(notices)),
          tools: download("notices", "All", cell.cell_id),
        },
        noticeTable(notices.latest, {}),
      ),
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
  const note = "The nearest channels of the same rig and chemistry";
  return siblings.length > 0 && card("Siblings", { wide: true, note }, table(columns, siblings));
}
