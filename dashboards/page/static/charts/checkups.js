// A cell's check-ups against its age, their curves and pulses, the degradation modes, and a rate test.

import { axis, chart, colour } from "./chart.js";
import { ageColour, prefixed, times, titled, usualRange } from "./scales.js";

/** For each axis of age: its title, and a check-up's place on it. */
export const AGES = {
  cycles: ["Ageing cycles", (checkup) => checkup.cycles_before],
  days: ["Days", (checkup) => checkup.day],
  efc: ["Equivalent full cycles", (checkup) => checkup.equivalent_full_cycles],
  number: ["Check-up", (checkup) => checkup.checkup],
};
export const MODES = [
  ["lli", "Lithium", "measured"],
  ["lam_positive", "Positive electrode", "estimated"],
  ["lam_negative", "Negative electrode", "warning"],
];

const ageAxis = (age) => axis(AGES[age][0], { rangemode: "tozero", ...(age === "number" && { tickformat: "d" }) });

function dots(name, x, y, color, more) {
  const hovertemplate = `${name}<br>%{x:.4~g}, %{y:.4~g}<extra></extra>`;
  return {
    x,
    y,
    mode: "lines+markers",
    line: { width: 1.5, color },
    marker: { size: 7, color },
    hovertemplate,
    cliponaxis: false,
    ...more,
  };
}

/** The same colours as `ageLegend` gives to these numbers. */
function colourBy(numbers) {
  const distinct = [...new Set(numbers)].sort((a, b) => a - b);
  return (number) =>
    distinct.length > 1 ? ageColour(distinct.indexOf(number) / (distinct.length - 1)) : colour("estimated");
}

/** `lines` are [field, words, colour's name]. Shares are drawn in per cent. */
export function againstAge(checkups, age, title, unit, lines) {
  const columns = lines.map(([field]) => checkups.map((checkup) => checkup[field] ?? null));
  const [factor, shown] = unit === "%" ? [100, unit] : prefixed(unit, columns.flat());
  const x = checkups.map(AGES[age][1]);
  const drawn = lines.filter((_, place) => columns[place].some((value) => value != null));
  return chart({
    label: `${title} at each check-up`,
    traces: lines.map(([, words, name], place) =>
      dots(words, x, times(factor, columns[place]), colour(name), { connectgaps: true }),
    ),
    layout: { xaxis: ageAxis(age), yaxis: axis(titled(title, shown)) },
    legend: lines.length > 1 ? drawn.map(([, words, name]) => ["dot", name, words]) : [],
  });
}

export function pulseChart(pulses, timeS, numbers) {
  const [factor, unit] = prefixed(
    "Ω",
    pulses.map((pulse) => pulse.resistance_ohm),
  );
  const colourOf = colourBy(numbers);
  const trains = new Map();
  for (const pulse of pulses) {
    const key = `${pulse.checkup} ${pulse.current_a.toPrecision(1)}`;
    trains.set(key, [...(trains.get(key) ?? []), pulse]);
  }
  const trace = (train) =>
    dots(
      `Check-up ${train[0].checkup}, ${train[0].current_a.toPrecision(3)} A`,
      train.map((pulse) => 100 * pulse.soc),
      train.map((pulse) => factor * pulse.resistance_ohm),
      colourOf(train[0].checkup),
    );
  return chart({
    label: "Resistance against SoC",
    traces: [...trains.values()].map(trace),
    layout: { xaxis: axis("SoC / %"), yaxis: axis(`Resistance at ${timeS} s / ${unit}`) },
  });
}

/** `which` is "voltage", "dqdv" or "dvdq". */
export function slowCurveChart(curves, which, numbers) {
  const [factor, unit] = prefixed(
    "Ah",
    curves.map((curve) => curve.capacity_ah.at(-1)),
  );
  const colourOf = colourBy(numbers);
  const sizes = ({ dv_dq, direction }) =>
    dv_dq.map((slope) => (slope > 0 === (direction === "charge") && slope ? Math.abs(slope) / factor : null));
  const [label, xTitle, yTitle, points] = {
    voltage: ["V(Q)", `Capacity / ${unit}`, "Voltage / V", (one) => [times(factor, one.capacity_ah), one.voltage_v]],
    dqdv: [
      "dQ/dV",
      "Voltage / V",
      `|dQ/dV| / (${unit}/V)`,
      (one) => [one.voltage_v, sizes(one).map((size) => size && 1 / size)],
    ],
    dvdq: [
      "dV/dQ",
      `Capacity / ${unit}`,
      `|dV/dQ| / (V/${unit})`,
      (one) => [times(factor, one.capacity_ah), sizes(one)],
    ],
  }[which];
  const traces = curves.map((curve) => {
    const [x, y] = points(curve);
    return dots(`Check-up ${curve.checkup}`, x, y, colourOf(curve.checkup), { mode: "lines", cliponaxis: true });
  });
  // dV/dQ grows without bound at both ends of a curve, and its peaks lie between them.
  const range =
    which === "dvdq"
      ? usualRange(
          traces.flatMap((trace) => trace.y),
          0.15,
        ).range
      : undefined;
  return chart({
    label: `${label} of the check-ups`,
    size: "square",
    traces,
    layout: { xaxis: axis(xTitle), yaxis: axis(yTitle, { range }) },
  });
}

export function modesChart(fits, checkups, age) {
  const x = fits.map(({ modes }) => AGES[age][1](checkups.find((one) => one.checkup === modes.checkup) ?? {}));
  const percents = (field) => fits.map(({ modes }) => (modes[field] == null ? null : 100 * modes[field]));
  const trace = ([field, words, name]) =>
    dots(words, x, percents(field), colour(name), {
      error_y: { array: percents(`${field}_uncertainty`), color: colour(name), thickness: 1, width: 3 },
    });
  return chart({
    label: "Degradation modes",
    size: "square",
    traces: MODES.map(trace),
    layout: { xaxis: ageAxis(age), yaxis: axis("Loss / %") },
    legend: MODES.map(([, words, name]) => ["dot", name, words]),
  });
}

/** `which` is "cell" for the fit over the data, or "electrodes" for what it is made of. */
export function fitChart(fit, which) {
  const [factor, unit] = prefixed("Ah", [fit.capacity_ah.at(-1)]);
  const x = times(factor, fit.capacity_ah);
  const line = (words, y, name, width, more) =>
    dots(words, x, y, colour(name), { mode: "lines", line: { color: colour(name), width }, ...more });
  const lines =
    which === "cell"
      ? [
          ["Measured", fit.measured_v, "unlike", 5],
          ["Fit", fit.fitted_v, "measured", 1.5],
        ]
      : [
          ["Positive electrode", fit.positive_v, "estimated", 1.7],
          ["Negative electrode", fit.negative_v, "warning", 1.7],
        ];
  return chart({
    label: which === "cell" ? "The fit over the slow curve" : "The electrodes in the fit",
    size: "square",
    traces: lines.map(([words, y, name, width]) => line(words, y, name, width)),
    layout: { xaxis: axis(`Charge above empty / ${unit}`), yaxis: axis("Voltage / V") },
    legend: lines.map(([words, , name]) => ["solid-line", name, words]),
  });
}

export function rateChart(rates) {
  const cRates = rates.map((rate) => rate.c_rate);
  const shares = rates.map((rate) => 100 * rate.share);
  const ticks = { tickvals: cRates, ticktext: cRates.map((rate) => rate.toPrecision(2)) };
  return chart({
    label: "Capacity against rate",
    traces: [dots("Share of the slowest", cRates, shares, colour("measured"))],
    layout: { xaxis: axis("C-rate", { type: "log", ...ticks }), yaxis: axis("Share of the slowest / %") },
  });
}
