// A cell's charts by cycle, and its curves.

import { lifeUnit, whole } from "../parts/format.js";
import { axis, chart, colour, cycleAxis, faded, plain, zoomEvents } from "./chart.js";
import { alertMarks, caption, doubtMarks, inRange, MARK_AXIS, NOTE_LEGEND, noteMarks, upright } from "./marks.js";
import { median, rangeFor } from "./scales.js";

const ESTIMATE_COLOURS = ["estimated", "estimated-2", "estimated-3"];
const DASHES = ["solid", "dash", "dot"];
const MARKERS_UP_TO = 60;
// Neither a forecast nor a sibling may stretch the axis to more than this many times the cell's own age.
const MOST_STRETCH = 2;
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
        marker: {
          color: colour(tone),
          size: points.length > 4 * MARKERS_UP_TO ? 3.5 : points.length > MARKERS_UP_TO ? 5 : 7,
        },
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

export function healthChart(
  { health_as, measured, estimated, tracked, knee, alerts, doubts },
  life,
  siblings,
  notes,
  zoom,
) {
  const ofSoh = health_as === "soh";
  const scale = ofSoh ? 100 : 1;
  const make = tracesIn(ofSoh ? "%" : "Ah", scale);
  const styleOf = (index) => [estimated[index].in_use ? ESTIMATE_COLOURS[index % 3] : "sibling", DASHES[index % 3]];
  const own = [measured, ...estimated].flatMap((series) => series.points);
  const [firstCycle, lastCycle] = [Math.min, Math.max].map((pick) => pick(...column(own, "cycle")));
  const farthest = zoom?.range ? lastCycle : Math.max(MOST_STRETCH * lastCycle, lastCycle + 10);
  const others = (ofSoh ? siblings : [])
    .map((cell) => ({ ...cell, outline: inRange(cell.outline, zoom).filter((point) => point.cycle <= farthest) }))
    .filter((cell) => cell.outline.length > (zoom?.range ? 4 : 1));
  const forecast = life?.cycles && !zoom?.range ? forecastMarks(life.cycles, farthest) : null;
  const end = Math.max(lastCycle, forecast?.end ?? 0, ...others.map((cell) => cell.outline.at(-1).cycle));
  const margin = Math.max(0.5, 0.015 * (end - firstCycle));
  const [alerted, noted] = [
    alertMarks(inRange(alerts.alerts, zoom)),
    noteMarks(inRange(notes, zoom).map((note) => ({ ...note, x: note.cycle }))),
  ];
  const doubted = doubtMarks(doubts, zoom);
  const trusted = [...own.filter((point) => point.in_range !== false), ...others.flatMap((cell) => cell.outline)];
  const range = rangeFor(column(trusted, "value", scale), column([...trusted, ...own], "value", scale));
  const isMinor = (series) => !series.in_use || tracked.some(({ definition }) => definition === series.definition);
  return chart({
    zoom,
    events: zoomEvents(zoom, (from, to) => [Math.floor(from), Math.ceil(to)]),
    label: "Health by cycle",
    size: "tall",
    traces: [
      others.map((cell) => make.thread(cell.outline, cell.cell_id)),
      estimated.flatMap((series, index) => (isMinor(series) ? [] : make.band(series.points, styleOf(index)[0]))),
      tracked.flatMap(({ points }) => make.band(points, "tracked")),
      estimated.map((series, index) =>
        make.line(series.points, `Estimated, ${series.name ?? series.definition}`, styleOf(index)[0], {
          dash: styleOf(index)[1],
          width: isMinor(series) ? 1 : 2,
        }),
      ),
      tracked.map(({ points }) => make.line(points, "Tracked", "tracked")),
      estimated.map(({ points }) => points.length > 0 && make.crosses(points)),
      make.dots(measured.points, "Measured", "measured"),
      alerted.trace,
      noted.trace,
      doubted,
    ],
    layout: {
      xaxis: cycleAxis([], { range: [firstCycle - margin, end + margin] }),
      yaxis: axis(ofSoh ? "SoH / %" : "Capacity / Ah", { range }),
      ...MARK_AXIS,
      shapes: [
        ...alerted.lines,
        ...noted.lines,
        ...(forecast?.shapes ?? []),
        ...(knee ? [upright(knee.cycle, colour("estimated-2"), "dash")] : []),
      ],
      annotations: [forecast?.caption, knee && caption(knee.cycle, "Knee", "estimated-2", { y: 0.16 })].filter(Boolean),
    },
    legend: [
      measured.total > 0 && ["dot", "measured", "Measured"],
      tracked.length > 0 && ["band.solid-line", "tracked", "Tracked, 90 % interval"],
      ...estimated.map((series, index) => [
        `${isMinor(series) ? "" : "band."}${styleOf(index)[1]}-line`,
        styleOf(index)[0],
        `Estimated by ${series.name ?? series.definition}${isMinor(series) ? "" : ", 90 % interval"}`,
      ]),
      estimated.some(({ points }) => outOfRange(points).length) && OUT_OF_RANGE_LEGEND,
      forecast?.shapes.length > 1 && ["band.upright", "forecast", "End of life, 90 % interval"],
      others.length > 0 && ["solid-line", "sibling", "Siblings"],
      alerted.trace && ["triangle", "warning", "Alerts"],
      doubted && ["ring", "warning", "Doubted"],
      noted.trace && NOTE_LEGEND,
    ],
    footnote: [range && "Estimates that are far out of range are off the chart.", forecast?.remark]
      .filter(Boolean)
      .join(" "),
  });
}

/** A forecast beyond `farthest` is named at the chart's edge. The axis takes in its whole interval if that is near. */
function forecastMarks({ value, lower, upper }, farthest) {
  if (value > farthest) {
    const atEdge = { xref: "paper", xanchor: "right", xshift: 0 };
    return { shapes: [], caption: caption(1, `End of life at about cycle ${whole(value)} →`, "forecast", atEdge) };
  }
  const fits = upper != null && upper <= MOST_STRETCH * farthest;
  const band = {
    type: "rect",
    x0: lower,
    x1: upper ?? 2 * farthest,
    yref: "paper",
    y0: 0,
    y1: 1,
    layer: "below",
    line: { width: 0 },
  };
  return {
    end: fits ? upper : farthest,
    shapes: [
      upright(value, colour("forecast"), "dash"),
      lower !== upper && { ...band, fillcolor: faded("forecast", 0.1) },
    ].filter(Boolean),
    caption: caption(value, "End of life", "forecast", { xanchor: "right", xshift: -3 }),
    remark:
      !fits && `The interval of life goes on beyond the chart${upper == null ? "" : `, to cycle ${whole(upper)}`}.`,
  };
}

/** Cut where forecasts were withheld for long, so that no line stands for what was never said. */
function runs(points) {
  const steps = points.slice(1).map((point, place) => point.cycle - points[place].cycle);
  const longest = 12 * median(steps);
  const found = [];
  for (const [place, point] of points.entries()) {
    if (!place || steps[place - 1] > longest) found.push([]);
    found.at(-1).push(point);
  }
  return found;
}

export function lifeChart({ points: all, target }) {
  const make = tracesIn(lifeUnit(target));
  const [points, doubted] = [false, true].map((wanted) => all.filter((point) => Boolean(point.doubted) === wanted));
  const usual = median(column(points, "value"));
  const extent = (some) => ["lower", "value", "upper"].flatMap((field) => column(some, field));
  const range = rangeFor(
    extent(points).filter((value) => value <= 2.5 * usual),
    extent(all),
  );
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
      runs(ofFade).flatMap((run) => [
        ...make.band(run, "forecast"),
        {
          ...make.line(run, "From the measured fade", "forecast"),
          ...(ofFade.length > MARKERS_UP_TO && run.length > 1 && { mode: "lines" }),
        },
      ]),
      { ...make.dots(ofTwoPoints, "From two points", "estimated"), error_y: errorBars },
      points.length > 0 && make.crosses(points),
      {
        ...make.dots(doubted, "In doubt", "warning"),
        marker: { symbol: "circle-open", size: 8, color: colour("warning") },
      },
    ],
    layout: { xaxis: cycleAxis(column(all, "cycle")), yaxis: axis(`Life / ${lifeUnit(target)}`, { range }) },
    footnote: range && "Far-off forecasts are off the chart. Double-click to see all.",
    legend: [
      ofTwoPoints.length > 0 && ["dot", "estimated", "From two points, 90 % interval"],
      ofFade.length > 0 && ["band.solid-line", "forecast", "From the measured fade"],
      outOfRange(points).length > 0 && OUT_OF_RANGE_LEGEND,
      doubted.length > 0 && ["ring", "warning", "In doubt"],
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
