// One figure of each cycle against cycle, time or throughput.

import { count } from "../parts/format.js";
import { axis, chart, colour, cycleAxis, plain, zoomEvents } from "./chart.js";
import { inRange, MARK_AXIS, noteMarks } from "./marks.js";
import { localText, prefixed, times, titled, usualRange } from "./scales.js";

export const AXIS_WORDS = { cycle: "Cycle", time: "Time", throughput: "Throughput" };
export const AXIS_TITLES = { cycle: "Cycle", time: "Test time / days", throughput: "Throughput / Ah" };

export function figureChart({ figure, cycle, x, y, comparable, total }, view, notes, chooseCycle, zoom) {
  const [factor, unit] = prefixed(figure.unit, y);
  const values = times(factor, y);
  const along = view.dated ? x.map(localText) : x;
  const { range, outside } = usualRange(values);
  const nearest = (wanted) =>
    along[
      Math.max(
        0,
        cycle.findLastIndex((number) => number <= wanted),
      )
    ];
  const marks = noteMarks(inRange(notes, zoom).map((note) => ({ ...note, x: nearest(note.cycle) })));
  const [usual, unlike] = [colour("estimated"), colour("unlike")];
  const whyUnlike =
    figure.name === "resistance_ohm" ? "Read at another time or current, or unfinished" : "Unfinished or excluded";
  const points = {
    x: along,
    y: values,
    customdata: cycle,
    mode: x.length > 60 ? "markers" : "lines+markers",
    line: { width: 1, color: usual },
    marker: {
      color: comparable.map((alike) => (alike ? usual : unlike)),
      line: { width: 0 },
      size: x.length > 200 ? 3.5 : 6,
    },
    hovertemplate: `Cycle %{customdata}: %{y:.5~g} ${plain(unit)}<extra></extra>`,
  };
  // Dates come as text. The points just outside the drag count too, since thinning may have left out those between.
  const place = (value) => (view.dated ? Date.parse(value.replace(" ", "T")) : value);
  const cyclesAt = (from, to) =>
    view.axis === "cycle"
      ? [Math.floor(from), Math.ceil(to)]
      : [
          cycle[along.findLastIndex((value) => place(value) <= place(from))] ?? cycle[0],
          cycle[along.findIndex((value) => place(value) >= place(to))] ?? cycle.at(-1),
        ];
  const remarks = [
    outside > 0 && `${count(outside, "point is", "points are")} off the chart`,
    cycle.length < total && "Thinned for drawing",
  ];
  return chart({
    zoom,
    label: `${figure.title} by ${view.axis}`,
    traces: [points, marks.trace],
    layout: {
      xaxis: view.axis === "cycle" ? cycleAxis(x) : axis(view.dated ? "Date" : AXIS_TITLES[view.axis]),
      yaxis: axis(titled(figure.title, unit), { range }),
      ...MARK_AXIS,
      shapes: marks.lines,
    },
    legend: [comparable.includes(false) && ["dot", "unlike", whyUnlike]],
    footnote: remarks.filter(Boolean).join(". "),
    events: {
      ...zoomEvents(zoom, cyclesAt),
      plotly_click: ({ points: [point] }) => point.customdata != null && chooseCycle?.(point.customdata),
    },
  });
}
