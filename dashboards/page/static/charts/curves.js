// Curves of chosen cycles, and EIS sweeps, coloured by age.

import { h } from "../dom.js";
import { whole } from "../parts/format.js";
import { axis, chart, colour, plain } from "./chart.js";
import { ageColour, prefixed, times, usualRange } from "./scales.js";

const MOST_LISTED = 12;

/** A colour for each age. A few ages are told apart by their order, and many by their size. */
function colours(ages) {
  const distinct = [...new Set(ages)].sort((a, b) => a - b);
  const [first, last] = [distinct[0], distinct.at(-1)];
  if (first === last) return () => colour("estimated");
  if (distinct.length <= MOST_LISTED) return (age) => ageColour(distinct.indexOf(age) / (distinct.length - 1));
  return (age) => ageColour((age - first) / (last - first));
}

export function ageLegend(noun, ages) {
  const [distinct, colourOf] = [[...new Set(ages)].sort((a, b) => a - b), colours(ages)];
  const entry = (age) => h("li", null, h("span.swatch.solid-line", { style: `color: ${colourOf(age)}` }), whole(age));
  const ramp = h("li", null, whole(distinct[0]), h("span.ramp"), whole(distinct.at(-1)));
  return h(
    "ul.legend",
    { "aria-label": noun },
    h("li", null, noun),
    distinct.length > MOST_LISTED ? ramp : distinct.map(entry),
  );
}

function line(name, x, y, color, many, more) {
  const hovertemplate = "%{fullData.name}<br>%{x:.4~g}, %{y:.4~g}<extra></extra>";
  return { name: plain(name), x, y, mode: "lines", line: { color, width: many ? 1 : 1.7 }, hovertemplate, ...more };
}

/** `which` is "voltage", "dqdv" or "dvdq". */
export function cycleCurveChart(curves, which) {
  const [factor, unit] = prefixed(
    "Ah",
    curves.map((curve) => curve.voltage.x.at(-1)),
  );
  const [label, xTitle, xFactor, yTitle, yFactor] = {
    voltage: ["Voltage against capacity", `Capacity / ${unit}`, factor, "Voltage / V", 1],
    dqdv: ["dQ/dV against voltage", "Voltage / V", 1, `dQ/dV / (${unit}/V)`, factor],
    dvdq: ["dV/dQ against capacity", `Capacity / ${unit}`, factor, `dV/dQ / (V/${unit})`, 1 / factor],
  }[which];
  const colourOf = colours(curves.map((curve) => curve.cycle));
  const traces = curves
    .filter((curve) => curve[which])
    .map((curve) => ({ ...curve, ...curve[which] }))
    .map(({ cycle, kind, x, y }) =>
      line(`Cycle ${cycle}, ${kind}`, times(xFactor, x), times(yFactor, y), colourOf(cycle), curves.length > 24),
    );
  // dV/dQ grows without bound at both ends of a curve, and its peaks lie between them.
  const range =
    which === "dvdq"
      ? usualRange(
          traces.flatMap((trace) => trace.y),
          0.15,
        ).range
      : undefined;
  const zero = which === "voltage" ? {} : { zeroline: true, zerolinecolor: colour("border") };
  return chart({
    label,
    size: "square",
    traces,
    layout: { xaxis: axis(xTitle), yaxis: axis(yTitle, { range, ...zero }) },
  });
}

/** `which` is "nyquist", "bode", "phase" or "drt". */
export function sweepChart(sweeps, which) {
  const [factor, unit] = prefixed(
    "Ω",
    sweeps.flatMap((sweep) => sweep.real_ohm),
  );
  const colourOf = colours(sweeps.map((sweep) => sweep.number));
  const few = sweeps.length <= 3;
  const trace = ({ number, moment }, x, y, more) => {
    const when = moment.rpt == null ? `cycle ${moment.cycle}` : `RPT ${moment.rpt}`;
    return line(`Sweep ${number}, ${when}`, x, times(factor, y), colourOf(number), sweeps.length > 24, more);
  };
  const points = { mode: few ? "lines+markers" : "lines", marker: { size: 4.5 } };
  const log = { type: "log", dtick: 1, tickangle: 0 };
  const charts = {
    nyquist: () => ({
      label: "Nyquist plot",
      traces: sweeps.map((sweep) =>
        trace(sweep, times(factor, sweep.real_ohm), times(-1, sweep.imaginary_ohm), {
          ...points,
          customdata: sweep.frequency_hz,
          hovertemplate: `%{fullData.name}<br>%{customdata:.4~g} Hz: %{x:.4~g}, %{y:.4~g} ${unit}<extra></extra>`,
        }),
      ),
      // The arcs are round only at equal scales.
      layout: { xaxis: axis(`Re Z / ${unit}`), yaxis: axis(`−Im Z / ${unit}`, { scaleanchor: "x" }) },
    }),
    bode: () => ({
      label: "Impedance against frequency",
      traces: sweeps.map((sweep) => {
        const sizes = sweep.real_ohm.map((real, place) =>
          real == null ? null : Math.hypot(real, sweep.imaginary_ohm[place]),
        );
        return trace(sweep, sweep.frequency_hz, sizes, points);
      }),
      layout: { xaxis: axis("Frequency / Hz", log), yaxis: axis(`|Z| / ${unit}`) },
    }),
    phase: () => ({
      label: "Phase against frequency",
      traces: sweeps.map((sweep) => ({ ...trace(sweep, sweep.frequency_hz, [], points), y: sweep.phase_deg })),
      layout: { xaxis: axis("Frequency / Hz", log), yaxis: axis("Phase / °") },
    }),
    drt: () => ({
      label: "Distribution of relaxation times",
      traces: sweeps.filter((sweep) => sweep.drt).map((sweep) => trace(sweep, sweep.drt.x, sweep.drt.y)),
      layout: { xaxis: axis("Time constant / s", log), yaxis: axis(`γ / ${unit}`) },
    }),
  };
  return chart({ size: "square", ...charts[which]() });
}
