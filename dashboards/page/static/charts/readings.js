// Voltage, current and temperature over time, one above the other.

import { axis, chart, colour, faded } from "./chart.js";
import { MARK_AXIS, noteMarks } from "./marks.js";
import { localText, prefixed } from "./scales.js";

const QUANTITIES = [
  ["voltage_v", "Voltage", "V", "estimated"],
  ["current_a", "Current", "A", "forecast"],
  ["temperature_c", "Temp.", "°C", "estimated-2"],
];
const GAP_IN_STEPS = 8;

function localSeconds(text) {
  return new Date(text.length > 10 ? text.replace(" ", "T") : `${text}T00:00`).getTime() / 1000;
}

/** Runs of buckets with no gap inside, so that no line is drawn across missing data. */
function runs(buckets) {
  const steps = buckets.slice(1).map((bucket, index) => bucket.time_s - buckets[index].time_s);
  const usualStep = [...steps].sort((a, b) => a - b)[Math.floor(0.9 * (steps.length - 1))];
  const found = [];
  buckets.forEach((bucket, index) => {
    if (!index || steps[index - 1] > GAP_IN_STEPS * usualStep) found.push([]);
    found.at(-1).push(bucket);
  });
  return found;
}

export function readingsChart({ buckets, from_s, to_s }, hasClock, notes, zoom) {
  const [toX, fromX] = hasClock ? [localText, localSeconds] : [(timeS) => timeS / 3600, (hours) => 3600 * hours];
  const quantities = QUANTITIES.filter(([field]) => buckets.some((bucket) => bucket[`min_${field}`] != null));
  const layout = {
    xaxis: axis(hasClock ? "" : "Test time / h", {
      anchor: `y${quantities.length > 1 ? quantities.length : ""}`,
      range: from_s < to_s ? [toX(from_s), toX(to_s)] : undefined,
    }),
    uirevision: `${from_s} ${to_s}`,
  };
  const traces = quantities.map(([field, name, plainUnit, tone], row) => {
    const [factor, unit] = prefixed(
      plainUnit,
      buckets.map((bucket) => bucket[`max_${field}`] || bucket[`min_${field}`] || null),
    );
    const title = `${name} / ${unit}`;
    const suffix = row ? row + 1 : "";
    const domain = [1 - (row + 1) / quantities.length + 0.04, 1 - row / quantities.length];
    layout[`yaxis${suffix}`] = axis(title, { domain, fixedrange: true });
    // Out along the greatest readings and back along the least; where they are equal, that is a plain line.
    const outline = runs(buckets.filter((bucket) => bucket[`min_${field}`] != null)).flatMap((run) => [
      ...run.map((bucket) => [toX(bucket.time_s), factor * bucket[`max_${field}`]]),
      ...run.reverse().map((bucket) => [toX(bucket.time_s), factor * bucket[`min_${field}`]]),
      [null, null],
    ]);
    return {
      x: outline.map(([x]) => x),
      y: outline.map(([, y]) => y),
      yaxis: `y${suffix}`,
      mode: buckets.length > 20 ? "lines" : "lines+markers",
      fill: "toself",
      fillcolor: faded(tone, 0.35),
      line: { color: colour(tone), width: 1.2 },
      hoveron: "points",
      hovertemplate: `%{x}<br>${title}: %{y:.4~g}<extra></extra>`,
    };
  });
  const inSpan = notes.filter(({ time_s }) => time_s >= from_s && time_s <= to_s);
  const marks = noteMarks(inSpan.map((note) => ({ ...note, x: toX(note.time_s) })));
  Object.assign(layout, MARK_AXIS, { shapes: marks.lines });
  const relayout = (change) => {
    if ("xaxis.range[0]" in change && "xaxis.range[1]" in change)
      zoom(fromX(change["xaxis.range[0]"]), fromX(change["xaxis.range[1]"]));
    else if (change["xaxis.autorange"]) zoom();
  };
  return chart({
    label: "Readings over time",
    size: "tall",
    traces: [traces, marks.trace],
    layout,
    events: { plotly_relayout: relayout },
  });
}
