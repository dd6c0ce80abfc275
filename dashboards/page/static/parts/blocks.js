// The pieces that every view is built from.

import { h } from "../dom.js";
import { linkTo } from "../route.js";
import { UNKNOWN, whole } from "./format.js";
import { icon } from "./icons.js";

const CONDITION_WORDS = {
  critical: "Critical",
  warning: "Warning",
  unwatched: "Not watched",
  stale: "No recent data",
  info: "Info",
  ok: "OK",
  old: "Old data",
  waiting: "No data yet",
  ended: "Ended",
};

export function badge(condition, words = CONDITION_WORDS[condition]) {
  return h(`span.badge.${condition}`, null, icon(condition), words);
}

export function cellLinks(cellIds, most = 12) {
  return [
    cellIds.slice(0, most).map((cellId) => [cellLink(cellId), " "]),
    cellIds.length > most && `and ${whole(cellIds.length - most)} more`,
  ];
}

export function labelTags(labels) {
  return Object.entries(labels).map(([name, value]) => tag(`${name}: ${value}`));
}

export function verdict(condition, words, ...detail) {
  const text = h("div", null, h("h1", null, words), h("p.note", null, detail));
  return h(`div.verdict.${condition}`, null, icon(condition), text);
}

/** Charts side by side in one card. */
export function panels(...items) {
  return h("div.panels", null, items);
}

export function panel(title, ...content) {
  return h("div.panel", null, typeof title === "string" ? h("h3", null, title) : title, content);
}

export function cellLink(cellId) {
  if (!cellId) return h("span.note", null, "rigwatch itself");
  return h("a.cell-link", { href: linkTo("cell", { cell: cellId }) }, cellId);
}

export function tag(words) {
  return words && h("span.tag", null, words);
}

/**
 * @param {string} title
 * @param {{note?: any, wide?: boolean, tools?: any, key?: string}} options
 * @param {...any} content
 */
export function card(title, { note, wide, tools, key = title }, ...content) {
  return h(
    wide ? "section.card.wide" : "section.card",
    { key, "aria-label": title },
    h("header", null, h("div", null, h("h2", null, title), note && h("p.note", null, note)), tools),
    content,
  );
}

/** A number with its name above and a line of detail below. */
export function stat(label, value, ...detail) {
  return h("div.stat", { key: label }, h("dt", null, label), h("dd.value", null, value), h("dd.note", null, detail));
}

export function stats(...items) {
  return h("dl.stats", null, items);
}

export function callout(condition, ...content) {
  return h(`p.callout.${condition}`, null, icon(condition), h("span", null, content));
}

export function nothing(...words) {
  return h("p.nothing", null, words);
}

export function emptyState(title, ...content) {
  return h("div.empty", null, h("img", { src: "static/icon.svg", alt: "" }), h("h1", null, title), content);
}

export function noCellsYet() {
  return emptyState(
    "No cells yet",
    h("p", null, "They appear here as soon as data reaches the store. For example:"),
    h("pre", null, "rigwatch watch FOLDER --store FILE\nrigwatch replay DATASET --store FILE"),
  );
}

const isBlank = (content) => content === UNKNOWN || content === false;

/** Each column is [heading, row => content] and may add a class. One with nothing known in it is left out.
 * A row with a `key` keeps its element when rows come and go. */
export function table(allColumns, rows) {
  const columns = allColumns.filter(([, content]) => rows.some((row) => !isBlank(content(row))));
  const selector = (tag, kind) => (kind ? `${tag}.${kind}` : tag);
  const heading = ([name, , kind]) => h(selector("th", kind), { scope: "col" }, name);
  const cells = (row) =>
    columns.map(([name, content, kind]) =>
      h(selector("td", kind), { "data-label": name, "data-blank": isBlank(content(row)) }, content(row)),
    );
  return h(
    "div.table",
    null,
    h(
      "table",
      null,
      h("thead", null, h("tr", null, columns.map(heading))),
      h(
        "tbody",
        null,
        rows.map((row) => h("tr", { key: row.key }, cells(row))),
      ),
    ),
  );
}
