// What is marked along a chart's time line: notes, alerts and the knee.

import { colour, faded, plain } from "./chart.js";

const ALERT_SYMBOLS = { critical: "x", warning: "triangle-up", info: "circle" };
// Each kind has a row of its own, since several often fire in one cycle.
const ALERT_HEIGHTS = { critical: 0.975, warning: 0.93, info: 0.885, resolved: 0.84 };
const MOST_LINES = 12;

/** The axis from 0 to 1 that the marks stand on, whatever the data's range. */
export const MARK_AXIS = { yaxis9: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true } };
export const NOTE_LEGEND = ["diamond", "note", "Notes"];

export function upright(x, color, dash) {
  return { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color, width: 1.25, dash } };
}

export function caption(x, words, tone, more) {
  const font = { size: 12, color: colour(tone) };
  return { x, yref: "paper", y: 0.08, text: plain(words), showarrow: false, xanchor: "left", xshift: 3, font, ...more };
}

/** Those of the items that are of the cycles that the view is zoomed to. */
export function inRange(items, zoom) {
  return zoom?.range ? items.filter(({ cycle }) => cycle >= zoom.range[0] && cycle <= zoom.range[1]) : items;
}

function wrapped(words) {
  return (words.slice(0, 400).match(/\S.{0,55}(?=\s|$)|\S{1,56}/g) ?? []).map(plain).join("<br>");
}

/** Each note has its `x` and its `message`. */
export function noteMarks(notes) {
  const trace = {
    name: "Notes",
    x: notes.map((note) => note.x),
    y: notes.map(() => 0.035),
    yaxis: "y9",
    mode: "markers",
    marker: { size: 10, symbol: "diamond", color: colour("note") },
    text: notes.map((note) => wrapped(note.message)),
    hoverinfo: "text",
  };
  const lines = notes.slice(-MOST_LINES).map((note) => upright(note.x, faded("note", 0.45), "solid"));
  return { trace: notes.length > 0 && trace, lines };
}

/** A mark at each cycle that the audit doubts. Each of `doubts` has its `message` and its `cycles`. */
export function doubtMarks(doubts, zoom) {
  const marks = inRange(
    doubts.flatMap(({ message, cycles }) => cycles.map((cycle) => ({ cycle, message }))),
    zoom,
  );
  return (
    marks.length > 0 && {
      name: "Doubted",
      x: marks.map((mark) => mark.cycle),
      y: marks.map(() => 0.085),
      yaxis: "y9",
      mode: "markers",
      marker: { size: 9, symbol: "circle-open", color: colour("warning") },
      text: marks.map((mark) => wrapped(`Doubted: ${mark.message}`)),
      hoverinfo: "text",
    }
  );
}

export function alertMarks(alerts) {
  const firing = (alert) => alert.state === "firing";
  const trace = {
    x: alerts.map((alert) => alert.cycle),
    y: alerts.map((alert) => ALERT_HEIGHTS[firing(alert) ? alert.severity : "resolved"]),
    yaxis: "y9",
    mode: "markers",
    marker: {
      size: 10,
      symbol: alerts.map((alert) => (firing(alert) ? ALERT_SYMBOLS[alert.severity] : "triangle-down-open")),
      color: alerts.map((alert) => colour(firing(alert) ? alert.severity : "ok")),
    },
    text: alerts.map((alert) => wrapped(`${alert.rule} ${alert.state} at cycle ${alert.cycle}: ${alert.message}`)),
    hoverinfo: "text",
  };
  const line = (alert) => upright(alert.cycle, faded(alert.severity, 0.4), "dot");
  return { trace: alerts.length > 0 && trace, lines: alerts.filter(firing).slice(0, MOST_LINES).map(line) };
}
