// A cell's charts by cycle, and its curves.

import { lifeUnit } from "../parts/format.js";
import { axis, chart, colour, faded, plain } from "./chart.js";

const ESTIMATE_COLOURS = ["estimated", "estimated-2", "estimated-3"];
const DASHES = ["solid", "dash", "dot"];
const ALERT_SYMBOLS = { critical: "x", warning: "triangle-up", info: "circle" };
// Each kind has a row of its own, since several often fire in one cycle.
const ALERT_HEIGHTS = { critical: 0.975, warning: 0.93, info: 0.885, resolved: 0.84 };
const MARKERS_UP_TO = 60;
const OUT_OF_RANGE_LEGEND = ["cross", "warning", "Out of the model's range"];

const column = (points, field, scale = 1) =>
  points.map((point) => (point[field] == null ? null : scale * point[field]));
const outOfRange = (points) => points.filter((point) => point.in_range === false);

/** Few enough to leave the line under them visible. One that stands alone is always kept. */
function spaced(marked, all) {
  const leastCycles = (all.at(-1).cycle - all[0].cycle) / MARKERS_UP_TO;
  const kept = [];
  for (const point of marked) if (!kept.length || point.cycle - kept.at(-1).cycle > leastCycles) kept.push(point);
  return kept;
}

/** A maker of traces whose values are multiplied by `scale` and shown with `unit`. */
function tracesIn(unit, scale = 1) {
  const trace = (points, name, style) => ({
    x: column(points, "cycle"),
    y: column(points, "value", scale),
    name: plain(name),
    hovertemplate: `%{fullData.name}<br>Cycle %{x:.0f}: %{y:.4~g} ${plain(unit)}<extra></extra>`,
    ...style,
  });
  const edge = (points, field) => ({
    x: column(points, "cycle"),
    y: column(points, field, scale),
    mode: "lines",
    line: { width: 0 },
    hoverinfo: "skip",
  });
  return {
    dots: (points, name, tone) =>
      trace(points, name, {
        mode: "markers",
        marker: { color: colour(tone), size: points.length > 4 * MARKERS_UP_TO ? 3.5 : 5 },
      }),
    line: (points, name, tone, line = {}) =>
      trace(points, name, {
        mode: points.length > MARKERS_UP_TO ? "lines" : "lines+markers",
        marker: { size: 4 },
        line: { color: colour(tone), width: 2, ...line },
      }),
    thread: (points, name) => trace(points, name, { mode: "lines", line: { color: colour("sibling"), width: 1 } }),
    band: (points, tone) => [
      edge(points, "lower"),
      { ...edge(points, "upper"), fill: "tonexty", fillcolor: faded(tone, 0.18) },
    ],
    crosses: (points) =>
      trace(spaced(outOfRange(points), points), "Out of the model's range", {
        mode: "markers",
        marker: { symbol: "x-thin", size: 8, line: { color: colour("warning"), width: 1.6 } },
      }),
  };
}

export function healthChart({ health_as, measured, estimated, alerts }, life, siblings) {
  const ofSoh = health_as === "soh";
  const make = ofSoh ? tracesIn("%", 100) : tracesIn("Ah");
  const others = ofSoh ? siblings.filter((cell) => cell.outline.length) : [];
  const styleOf = (index) => [ESTIMATE_COLOURS[index % 3], DASHES[index % 3]];
  const lastCycle = Math.max(...[measured, ...estimated].map((series) => series.points.at(-1)?.cycle ?? 0));
  const forecast = life && lifeUnit(life.target) === "cycles" ? life : null;
  const marks = alerts.alerts;
  return chart({
    label: "Health by cycle",
    size: "tall",
    traces: [
      others.map((cell) => make.thread(cell.outline, cell.cell_id)),
      estimated.flatMap(({ points }, index) => make.band(points, styleOf(index)[0])),
      estimated.map(({ points, name }, index) =>
        make.line(points, `Estimated, ${name}`, styleOf(index)[0], { dash: styleOf(index)[1] }),
      ),
      estimated.map(({ points }) => make.crosses(points)),
      make.dots(measured.points, "Measured", "measured"),
      marks.length > 0 && alertMarks(marks),
    ],
    layout: {
      xaxis: axis("Cycle"),
      yaxis: axis(ofSoh ? "SoH / %" : "Capacity / Ah"),
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
      shapes: [
        ...marks
          .filter((alert) => alert.state === "firing")
          .map((alert) => upright(alert.cycle, faded(alert.severity, 0.5), "dot")),
        ...(forecast ? forecastShapes(forecast, lastCycle) : []),
      ],
    },
    legend: [
      measured.total > 0 && ["dot", "measured", "Measured"],
      ...estimated.map(({ name }, index) => [
        `band.${styleOf(index)[1]}-line`,
        styleOf(index)[0],
        `Estimated by ${name}, 90 % interval`,
      ]),
      estimated.some(({ points }) => outOfRange(points).length) && OUT_OF_RANGE_LEGEND,
      forecast && ["band.upright", "forecast", "End of life, 90 % interval"],
      others.length > 0 && ["solid-line", "sibling", "Siblings"],
      marks.length > 0 && ["triangle", "warning", "Alerts, along the top"],
    ],
  });
}

function upright(cycle, color, dash) {
  return { type: "line", x0: cycle, x1: cycle, yref: "paper", y0: 0, y1: 1, line: { color, width: 1.5, dash } };
}

function forecastShapes({ value, lower, upper }, lastCycle) {
  // A wide interval runs off the right edge instead of squeezing the data into a corner.
  const x1 = Math.min(upper, 1.5 * Math.max(value, lastCycle));
  const band = { type: "rect", x0: lower, x1, yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 } };
  return [{ ...band, fillcolor: faded("forecast", 0.1) }, upright(value, colour("forecast"), "dash")];
}

function alertMarks(alerts) {
  const firing = (alert) => alert.state === "firing";
  return {
    x: column(alerts, "cycle"),
    y: alerts.map((alert) => ALERT_HEIGHTS[firing(alert) ? alert.severity : "resolved"]),
    yaxis: "y2",
    mode: "markers",
    marker: {
      size: 11,
      symbol: alerts.map((alert) => (firing(alert) ? ALERT_SYMBOLS[alert.severity] : "triangle-down-open")),
      color: alerts.map((alert) => colour(firing(alert) ? alert.severity : "ok")),
    },
    text: alerts.map((alert) => plain(`${alert.rule} ${alert.state} at cycle ${alert.cycle}: ${alert.message}`)),
    hoverinfo: "text",
  };
}

export function lifeChart({ points }, target) {
  const make = tracesIn(lifeUnit(target));
  const ofTwoPoints = points.filter((point) => !point.from_fade);
  const ofFade = points.filter((point) => point.from_fade);
  const errorBars = {
    array: ofTwoPoints.map((point) => point.upper - point.value),
    arrayminus: ofTwoPoints.map((point) => point.value - point.lower),
    thickness: 1.5,
    color: colour("estimated"),
  };
  return chart({
    label: "Life forecast by cycle",
    traces: [
      make.band(ofFade, "forecast"),
      make.line(ofFade, "From the measured fade", "forecast"),
      { ...make.dots(ofTwoPoints, "From two points", "estimated"), error_y: errorBars },
      make.crosses(points),
    ],
    layout: { xaxis: axis("Cycle"), yaxis: axis(`Life / ${lifeUnit(target)}`) },
    legend: [
      ofTwoPoints.length > 0 && ["dot", "estimated", "From two points, 90 % interval"],
      ofFade.length > 0 && ["band.solid-line", "forecast", "From the measured fade"],
      outOfRange(points).length > 0 && OUT_OF_RANGE_LEGEND,
    ],
  });
}

export function featureChart({ points }) {
  const make = tracesIn("");
  return chart({
    label: "Two-point feature by cycle",
    traces: [make.line(points, "Feature", "estimated"), make.crosses(points)],
    layout: { xaxis: axis("Cycle"), yaxis: axis("Feature") },
    legend: [["solid-line", "estimated", "Feature"], outOfRange(points).length > 0 && OUT_OF_RANGE_LEGEND],
  });
}

export function efficiencyChart({ points }) {
  return chart({
    label: "Coulombic efficiency by cycle",
    traces: [tracesIn("%", 100).dots(points, "Coulombic efficiency", "measured")],
    layout: { xaxis: axis("Cycle"), yaxis: axis("Efficiency / %") },
    legend: [["dot", "measured", "Measured"]],
  });
}

export function curveChart(curve) {
  const hovertemplate = "%{fullData.name}<br>%{x:.4~g}, %{y:.4~g}<extra></extra>";
  const [reference, latest] = [`Reference, cycle ${curve.reference_cycle}`, `Latest, cycle ${curve.cycle}`];
  const line = (name, x, y, tone, dash) => ({
    name,
    x,
    y,
    hovertemplate,
    mode: "lines",
    line: { color: colour(tone), width: 2, dash },
  });
  const marks = (name, start, tone) => ({
    name,
    hovertemplate,
    x: curve.marks_x.slice(start, start + 2),
    y: curve.marks_y.slice(start, start + 2),
    mode: "markers",
    marker: { size: 10, color: colour("surface"), line: { color: colour(tone), width: 2.5 } },
  });
  // A Nyquist plot has ohms on both axes, and its arcs are round only at equal scales.
  const isNyquist = [curve.x_label, curve.y_label].every((label) => /ohm|Ω/.test(label));
  return chart({
    label: "Reference and latest curve",
    traces: [
      line(reference, curve.reference_x, curve.reference_y, "muted", "dash"),
      line(latest, curve.latest_x, curve.latest_y, "estimated", "solid"),
      marks(reference, 0, "muted"),
      marks(latest, 2, "estimated"),
    ],
    layout: {
      xaxis: axis(curve.x_label, { type: curve.log_x ? "log" : "linear" }),
      yaxis: axis(curve.y_label, isNyquist ? { scaleanchor: "x" } : {}),
    },
    legend: [
      ["dash-line", "muted", reference],
      ["solid-line", "estimated", latest],
      ["ring", "estimated", "The two points"],
    ],
  });
}
