// Groups of cells: their course, their values at one point, and their lives.

import { go, linkTo } from "../route.js";
import { axis, chart, colour, plain } from "./chart.js";
import { AXIS_TITLES } from "./figures.js";
import { upright } from "./marks.js";
import { ageColour, prefixed, times, titled } from "./scales.js";

const DISTINCT_COLOURS = 8;
const isReport = () => Boolean(document.getElementById("data"));

export const isCrowded = (view) => view.groups.length > DISTINCT_COLOURS;
const openCell = {
  plotly_click: ({ points: [point] }) =>
    point.customdata && !isReport() && go(linkTo("cell", { cell: point.customdata })),
};
const byMean = (a, b) => (b.spread?.mean ?? -Infinity) - (a.spread?.mean ?? -Infinity) || 0;

/** Where there are too many groups to tell apart, the colour follows each group's rank. */
export function groupColours(view) {
  const ranked = isCrowded(view) ? [...view.groups].sort(byMean) : view.groups;
  const colourAt = (place) => (isCrowded(view) ? ageColour(place / (ranked.length - 1)) : colour(`group-${place}`));
  return new Map(ranked.map((group, place) => [group.name, colourAt(place)]));
}

export function scaleOf(view) {
  return prefixed(
    view.figure.unit,
    view.groups.flatMap((group) => group.band?.mean.slice(0, 5) ?? []),
  );
}

export function courseChart(view) {
  const [[factor, unit], colours, crowded] = [scaleOf(view), groupColours(view), isCrowded(view)];
  const hovertemplate = `%{fullData.name}<br>%{x:.4~g}: %{y:.4~g} ${plain(unit)}<extra></extra>`;
  const groups = view.groups.filter((group) => group.band?.x.length);
  const several = groups.filter((group) => group.members.length > 1 && !crowded);
  const members = ({ name, members }) =>
    members
      .filter((member) => member.course)
      .map(({ cell_id, course: [x, y] }) => ({
        name: plain(cell_id),
        x,
        y: times(factor, y),
        customdata: x.map(() => cell_id),
        mode: "lines",
        line: { color: `${colours.get(name)}66`, width: 1 },
        hovertemplate,
      }));
  const spread = ({ name, band: { x, mean, sd } }) => {
    const places = x.map((_, place) => place).filter((place) => sd[place] != null);
    const edge = (sign) => places.map((place) => [x[place], factor * (mean[place] + sign * sd[place])]);
    const outline = [...edge(1), ...edge(-1).reverse()];
    const style = { mode: "none", fill: "toself", fillcolor: `${colours.get(name)}24`, hoverinfo: "skip" };
    return { x: outline.map(([along]) => along), y: outline.map(([, value]) => value), ...style };
  };
  // The mean jumps when a cell drops out of it, so from there on it is dotted.
  const mean = ({ name, band: { x, mean, cells } }) => {
    const lastWhole = cells.lastIndexOf(Math.max(...cells));
    const part = (start, stop, dash) => ({
      name: plain(name),
      x: x.slice(start, stop),
      y: times(factor, mean.slice(start, stop)),
      mode: x.length > 1 ? "lines" : "markers",
      line: { color: colours.get(name), width: crowded ? 1.4 : 2.6, dash },
      marker: { color: colours.get(name), size: 7 },
      hovertemplate,
    });
    return [part(0, lastWhole + 1, "solid"), !crowded && lastWhole < x.length - 1 && part(lastWhole, undefined, "dot")];
  };
  const xTitle = view.axis === "cycle" && view.counts_rpts ? "RPT" : AXIS_TITLES[view.axis];
  return chart({
    label: `${view.figure.title} by group`,
    size: "tall",
    traces: [several.map(spread), several.flatMap(members), groups.flatMap(mean)],
    layout: {
      xaxis: axis(xTitle),
      yaxis: axis(titled(view.figure.title, unit)),
      shapes: view.at == null ? [] : [upright(view.at, colour("muted"), "dash")],
    },
    legend: [
      ...(crowded ? [] : groups.map(({ name }) => ["solid-line", colours.get(name), name])),
      several.length > 0 && ["band", "muted", "Standard deviation"],
      several.some(({ band: { cells } }) => cells.at(-1) < Math.max(...cells)) && [
        "dot-line",
        "muted",
        "Mean of the cells that are left",
      ],
      view.at != null && ["upright", "muted", "Compared here"],
    ],
    footnote:
      crowded &&
      "Each line is a group's mean while it has all its cells, coloured by its rank. Choose up to 8 groups to see their cells.",
    events: openCell,
  });
}

/** One column for each group, in which `heightOf` places its cells side by side. */
function columns(groups, colours, heightOf, symbol, words) {
  const points = groups.flatMap(({ name, members }, column) =>
    members
      .map((member, place) => ({
        member,
        x: column + Math.min(0.09, 0.5 / members.length) * (place - (members.length - 1) / 2),
        y: heightOf(member),
        color: colours.get(name),
      }))
      .filter((point) => point.y != null),
  );
  return {
    x: points.map((point) => point.x),
    y: points.map((point) => point.y),
    customdata: points.map((point) => point.member.cell_id),
    hovertext: points.map((point) => plain(point.member.cell_id)),
    mode: "markers",
    marker: { symbol, size: groups.length > DISTINCT_COLOURS ? 6.5 : 9, color: points.map((point) => point.color) },
    hovertemplate: `%{hovertext}: ${words}<extra></extra>`,
  };
}

function bars(groups, heightOf, dash = "solid") {
  const heights = groups.map((group) => (group.members.length > 1 ? heightOf(group) : null));
  return {
    x: groups.flatMap((_, column) => [column - 0.32, column + 0.32, null]),
    y: heights.flatMap((height) => [height ?? null, height ?? null, null]),
    mode: "lines",
    line: { color: colour("text"), width: 2, dash },
    hoverinfo: "skip",
  };
}

function groupAxis(groups) {
  const half = groups.length > 4 ? 12 : 18;
  const shortened = ({ name }) =>
    plain(name.length > 2 * half + 1 ? `${name.slice(0, half)}…${name.slice(-half)}` : name);
  const ticks = { tickvals: groups.map((_, column) => column), ticktext: groups.map(shortened) };
  const overlap = { ticklabeloverflow: "allow", tickfont: { size: groups.length > 30 ? 10 : 12 } };
  return axis("", { ...ticks, ...overlap, range: [-0.6, groups.length - 0.4], showgrid: false });
}

export function valueChart(view) {
  const [factor, unit] = scaleOf(view);
  const groups = isCrowded(view) ? view.groups.filter((group) => group.spread).sort(byMean) : view.groups;
  const heightOf = ({ value }) => (value == null ? null : factor * value);
  return chart({
    label: `${view.figure.title} of each cell`,
    traces: [
      bars(groups, ({ spread }) => spread && factor * spread.mean),
      columns(groups, groupColours(view), heightOf, "circle", `%{y:.4~g} ${plain(unit)}`),
    ],
    layout: { xaxis: groupAxis(groups), yaxis: axis(titled(view.figure.title, unit)) },
    legend: [["dot", "muted", "One cell"], view.by !== "cell" && ["solid-line", "text", "Mean"]],
    events: openCell,
  });
}

export function livesChart(view) {
  const [colours, unit] = [groupColours(view), view.life_unit];
  const byLife = (a, b) => (b.median_life?.[0] ?? 0) - (a.median_life?.[0] ?? 0);
  const groups = isCrowded(view) ? [...view.groups].sort(byLife) : view.groups;
  const members = groups.flatMap((group) => group.members);
  const longest = Math.max(...members.map(({ life, forecast }) => life?.[0] ?? forecast ?? 0));
  const lifeIf = (ended) => (member) => (member.life?.[1] === ended ? member.life[0] : null);
  const medianIf = (reached) => (group) => (group.median_life?.[1] === reached ? group.median_life[0] : null);
  const forecastOf = ({ life, forecast }) => (life?.[1] || forecast > 4 * longest ? null : forecast);
  const some = (heightOf) => members.some((member) => heightOf(member) != null);
  const far = members.filter((member) => !member.life?.[1] && member.forecast > 4 * longest).length;
  return chart({
    label: "Life of each cell",
    traces: [
      bars(groups, medianIf(true)),
      bars(groups, medianIf(false), "dot"),
      columns(groups, colours, lifeIf(true), "circle", `%{y:.4~g} ${unit}`),
      columns(groups, colours, lifeIf(false), "triangle-up-open", `more than %{y:.4~g} ${unit}`),
      columns(groups, colours, forecastOf, "diamond-open", `forecast %{y:.4~g} ${unit}`),
    ],
    layout: { xaxis: groupAxis(groups), yaxis: axis(`Life / ${unit}`, { rangemode: "tozero" }) },
    legend: [
      some(lifeIf(true)) && ["dot", "muted", "Reached its end"],
      some(lifeIf(false)) && ["open-triangle", "muted", "Will last longer than this"],
      some(forecastOf) && ["open-diamond", "muted", "Forecast"],
      view.by !== "cell" && groups.some(medianIf(true)) && ["solid-line", "text", "Median"],
      view.by !== "cell" && groups.some(medianIf(false)) && ["dot-line", "text", "Median is at least this"],
    ],
    footnote: far > 0 && `Forecasts far above the chart: ${far}.`,
    events: openCell,
  });
}
