// One cell: how healthy it is, how long it will last, and what those numbers rest on.

import { curveChart, efficiencyChart, featureChart, healthChart, lifeChart } from "../charts/history.js";
import { readingsChart } from "../charts/readings.js";
import { h } from "../dom.js";
import {
  badge,
  callout,
  card,
  cellLink,
  emptyState,
  noCellsYet,
  nothing,
  stat,
  stats,
  table,
} from "../parts/blocks.js";
import { download, select, switcher } from "../parts/controls.js";
import { day, fixed, moment, percent, rounded, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import {
  activity,
  age,
  answer,
  cellOf,
  latestData,
  lifeAmount,
  outlook,
  place,
  shownOf,
  worstFirst,
} from "../parts/status.js";
import { alertTable, noticeTable, noticeTotal } from "../parts/tables.js";
import { go, linkTo, linkWith, route } from "../route.js";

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
    heading(cell, view.cell_ids),
    callouts(cell),
    headlines(cell, view.history),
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

function picker(cellIds, chosen = "") {
  const link = (cellId) => linkTo("cell", { cell: cellId, span: route.span });
  const step = (by, name) => {
    const cellId = cellIds.at((cellIds.indexOf(chosen) + by) % cellIds.length);
    return (
      chosen &&
      h("a.button.square", { href: link(cellId), "aria-label": `${sentence(name)} cell`, title: cellId }, icon(name))
    );
  };
  const options = [...(chosen ? [] : [["", "Choose a cell"]]), ...cellIds.map((cellId) => [cellId, cellId])];
  return h(
    "div.tools",
    null,
    step(-1, "previous"),
    select("Cell", options, chosen, (cellId) => go(link(cellId))),
    step(1, "next"),
  );
}

function heading(cell, cellIds) {
  const nominal = cell.nominal_capacity_ah && `${scaled(cell.nominal_capacity_ah, "Ah")} nominal`;
  return h(
    "div.heading",
    null,
    h(
      "div",
      null,
      h("h1", null, h("span", null, cell.cell_id), badge(cell.condition)),
      h("p.note", null, [place(cell), cell.chemistry, nominal, latestData(cell)].filter(Boolean).join(" · ")),
    ),
    picker(cellIds, cell.cell_id),
  );
}

function callouts(cell) {
  const firing = (alert) =>
    callout(
      alert.severity,
      h("strong", null, `${sentence(alert.severity)}: `),
      sentence(alert.message),
      h("span.note", null, ` · ${alert.rule}`, cell.has_clock && `, since ${moment(alert.since_s, true)}`),
      answer(alert) && h("span.tag", null, answer(alert)),
    );
  const items = [
    ...[...cell.firing].sort(worstFirst).map(firing),
    cell.in_range === false &&
      callout("info", "The latest input lies outside what the model was trained on: treat its estimates with care."),
    cell.no_prediction && callout("waiting", h("strong", null, "Prediction missing: "), cell.no_prediction),
  ].filter(Boolean);
  return items.length > 0 && h("div.callouts", null, items);
}

function headlines(cell, { health_as, measured, estimated }) {
  const [name, amount] = health_as === "soh" ? ["SoH", percent] : ["capacity", (value) => scaled(value, "Ah")];
  const lastMeasured = measured.points.at(-1);
  const lasts = estimated.map((series) => series.points.at(-1));
  // Where several definitions estimate one cycle, the one that the tile shows comes first.
  const onTile = (point) => point.value === cell.soh_estimated;
  const [lastEstimated] = lasts.sort((a, b) => b.cycle - a.cycle || onTile(b) - onTile(a));
  const interval = ({ lower, upper }, format) => `90 % interval ${format(lower)} to ${format(upper)}`;
  const { life } = cell;
  const readings = [
    cell.voltage_v != null && fixed(cell.voltage_v, 3, "V"),
    cell.current_a != null && scaled(cell.current_a, "A"),
    cell.temperature_c != null && fixed(cell.temperature_c, 1, "°C"),
    age(cell),
  ];
  return stats(
    stat(
      `Measured ${name}`,
      amount(lastMeasured?.value),
      lastMeasured ? `at cycle ${whole(lastMeasured.cycle)}` : "no full discharge yet",
    ),
    stat(
      `Estimated ${name}`,
      amount(lastEstimated?.value),
      lastEstimated ? `${interval(lastEstimated, amount)}, cycle ${whole(lastEstimated.cycle)}` : "no estimate",
    ),
    stat(
      "Life forecast",
      life ? lifeAmount(life.value, life.target) : UNKNOWN,
      life ? interval(life, rounded) : "no forecast",
    ),
    stat("End of life", ...endOfLife(cell)),
    stat(
      cell.cycle == null ? "State" : `Cycle ${whole(cell.cycle)}`,
      activity(cell),
      readings.filter(Boolean).join(" · "),
    ),
  );
}

function endOfLife({ life, has_clock }) {
  if (life?.remaining == null) return [UNKNOWN, "no forecast"];
  const basis = life.basis === "fade" ? "the measured fade" : "two points";
  if (life.remaining <= 0) return ["Reached", `by ${basis}`];
  const left = `${lifeAmount(life.remaining, life.target)} left`;
  if (life.end_time_s) return [`≈ ${day(life.end_time_s)}`, `${left}, by ${basis}`];
  return [left, `by ${basis}${has_clock ? "" : "; no clock, so no date"}`];
}

function thinning(...series) {
  return (
    series.some(({ points, total }) => points.length < total) && "Thinned for drawing, with every high and low kept"
  );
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
      note: `${thinned ? "The band spans the least to the greatest reading. " : ""}Drag across the chart for detail`,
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
