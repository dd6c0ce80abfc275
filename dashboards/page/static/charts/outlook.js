// What lies ahead: a cell's fade, the channels in use, and life against a test condition.

import { go, linkTo } from "../route.js";
import { axis, chart, colour, faded, plain } from "./chart.js";
import { upright } from "./marks.js";
import { times } from "./scales.js";

const BOLTZMANN_EV_K = 8.617333e-5;
const AGE_TITLES = { cycles: "Cycle", days: "Day", RPTs: "RPT" };
const LINE_POINTS = 24;

function band(x, lower, upper, tone, shape = "linear") {
  const edge = (y) => ({ x, y, mode: "lines", line: { width: 0, shape }, hoverinfo: "skip" });
  return [edge(lower), { ...edge(upper), fill: "tonexty", fillcolor: faded(tone, 0.18) }];
}

export function aheadChart({ life, ages, soh, lower, upper, expected_end: end, past: [pastAges, pastSoh] }, target) {
  const limit = 100 * life.end_of_life;
  const shown = (values) => times(100, values).map((value) => Math.max(value, limit));
  const hovertemplate = `%{fullData.name}<br>${AGE_TITLES[life.unit]} %{x:,.0f}: %{y:.1f} %<extra></extra>`;
  const showsTarget = target != null && target <= 1.5 * ages.at(-1);
  const across = { type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit };
  return chart({
    label: "Fade ahead",
    traces: [
      band(ages, shown(lower), shown(upper), "estimated"),
      {
        name: "Forecast",
        x: ages.slice(0, end + 1),
        y: shown(soh.slice(0, end + 1)),
        mode: "lines",
        line: { color: colour("estimated"), width: 2, dash: "dash" },
        hovertemplate,
      },
      {
        name: "Measured",
        x: pastAges,
        y: times(100, pastSoh),
        mode: "markers",
        marker: { color: colour("measured"), size: pastAges.length > 60 ? 4 : 7 },
        hovertemplate,
      },
    ],
    layout: {
      xaxis: axis(AGE_TITLES[life.unit]),
      yaxis: axis("SoH / %"),
      shapes: [
        { ...across, line: { color: colour("muted"), width: 1, dash: "dot" } },
        ...(showsTarget ? [upright(target, colour("text"), "dash")] : []),
      ],
    },
    legend: [
      ["dot", "measured", "Measured"],
      ["band.dash-line", "estimated", "Forecast, 90 % band"],
      ["dot-line", "muted", "End of life"],
      showsTarget && ["upright", "text", "Target life"],
    ],
  });
}

/** `cells` has, for each running test: its days left, their interval, and whether it can stop now. */
export function channelsChart(cells) {
  const last = Math.max(1, ...cells.map(([days]) => days)) * 1.15;
  const x = Array.from({ length: 161 }, (_, place) => (last * place) / 160);
  const inUse = (among, field) => x.map((day) => among.filter((cell) => cell[field] > day).length);
  const line = (name, among, tone) => ({
    name,
    x,
    y: inUse(among, 0),
    mode: "lines",
    line: { color: colour(tone), width: 2, shape: "hv" },
    hovertemplate: "%{fullData.name}<br>In %{x:,.0f} days: %{y} channels<extra></extra>",
  });
  const canSave = cells.some(([days, , , canStop]) => canStop && days > 0);
  const kept = cells.filter(([, , , canStop]) => !canStop);
  return chart({
    label: "Channels in use",
    traces: [
      band(x, inUse(cells, 1), inUse(cells, 2), "estimated", "hv"),
      line("Every test runs to its end", cells, "estimated"),
      canSave && line("Those that can stop do so now", kept, "tracked"),
    ],
    layout: {
      xaxis: axis("Days from the latest data"),
      yaxis: axis("Channels", { rangemode: "tozero", ...(cells.length < 8 && { dtick: 1 }) }),
    },
    legend: [
      ["band.solid-line", "estimated", "Every test runs to its end, with all ends early or late"],
      canSave && ["solid-line", "tracked", "Those that can stop do so now"],
    ],
  });
}

export function conditionChart(conditions, factor) {
  const { slope, intercept } = factor.effect;
  const lifeAt = slope == null ? null : (value) => Math.exp(intercept + slope * value);
  return livesAgainst(conditions, factor, `Life against ${factor.name}`, axis(factor.name), (value) => value, lifeAt);
}

export function arrheniusChart(conditions, factor) {
  const { slope, intercept } = factor.arrhenius;
  const kelvin = (value) => value + factor.kelvin_offset;
  const lifeAt = slope == null ? null : (value) => Math.exp(intercept + slope / (BOLTZMANN_EV_K * kelvin(value)));
  const place = (value) => 1000 / kelvin(value);
  return livesAgainst(conditions, factor, "Arrhenius plot", axis("1000 K / T"), place, lifeAt);
}

function livesAgainst({ cells: all, unit }, { name, lowest, highest }, label, xaxis, place, lifeAt) {
  const cells = all.filter((cell) => name in cell.conditions);
  const marks = (heightOf, symbol, tone, words) => {
    const own = cells.filter((cell) => heightOf(cell) != null);
    return (
      own.length > 0 && {
        x: own.map((cell) => place(cell.conditions[name])),
        y: own.map(heightOf),
        customdata: own.map((cell) => cell.cell_id),
        hovertext: own.map((cell) => plain(`${cell.cell_id}, ${name} ${cell.conditions[name]}`)),
        mode: "markers",
        marker: { symbol, size: cells.length > 60 ? 6 : 9, color: colour(tone) },
        hovertemplate: `%{hovertext}: ${words}%{y:,.0f} ${unit}<extra></extra>`,
      }
    );
  };
  const ended = marks(({ known: [life, hasEnded] }) => (hasEnded ? life : null), "circle", "measured", "");
  const running = marks(
    ({ known: [age, hasEnded] }) => (hasEnded ? null : age),
    "triangle-up-open",
    "muted",
    "more than ",
  );
  const forecast = marks((cell) => cell.forecast, "diamond-open", "estimated", "forecast ");
  const values = Array.from({ length: LINE_POINTS + 1 }, (_, at) => lowest + ((highest - lowest) * at) / LINE_POINTS);
  const line = { mode: "lines", line: { color: colour("text"), width: 1.6 }, hoverinfo: "skip" };
  return chart({
    label,
    traces: [forecast, running, ended, lifeAt && { x: values.map(place), y: values.map(lifeAt), ...line }],
    layout: { xaxis, yaxis: axis(`Life / ${unit}`, { type: "log", minexponent: 6, minorloglabels: "complete" }) },
    legend: [
      ended && ["dot", "measured", "Reached its end"],
      running && ["open-triangle", "muted", "Will last longer than this"],
      forecast && ["open-diamond", "estimated", "Forecast, not used in the fit"],
      lifeAt && ["solid-line", "text", "Fit, with the other conditions at their means"],
    ],
    events: {
      plotly_click: ({ points: [point] }) => point.customdata && go(linkTo("cell", { cell: point.customdata })),
    },
  });
}
