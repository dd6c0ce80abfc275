// Controls that read and set one choice in the URL.

import { h } from "../dom.js";
import { go, linkWith, queryString, route } from "../route.js";
import { icon } from "./icons.js";

/** `options` are [value, words]. */
export function select(label, options, chosen, choose) {
  return h(
    "select",
    { key: label, "aria-label": label, onchange: (event) => choose(event.target.value) },
    options.map(([value, words]) => h("option", { key: value, value, selected: value === chosen }, words)),
  );
}

export function choice(name, label, options) {
  return select(label, options, route[name] ?? "", (value) => go(linkWith({ [name]: value, page: "" })));
}

export function filters(rigs, chemistries) {
  const among = (name, all, values) => {
    const options = [...new Set([...values, route[name]])].filter(Boolean).sort();
    return [["", all], ...options.map((value) => [value, value])];
  };
  return [
    h("input", {
      type: "search",
      placeholder: "Search",
      "aria-label": "Search",
      value: route.search ?? "",
      oninput: (event) => go(linkWith({ search: event.target.value, page: "" }), { replace: true }),
    }),
    choice("rig", "Rig", among("rig", "All rigs", rigs)),
    choice("chemistry", "Chemistry", among("chemistry", "All chemistries", chemistries)),
  ];
}

/** Whether a cell gets past `filters`; the search looks in `text`. */
export function passesFilters(cell, text) {
  return (
    (!route.rig || cell.rig === route.rig) &&
    (!route.chemistry || cell.chemistry === route.chemistry) &&
    text.toLowerCase().includes((route.search ?? "").toLowerCase())
  );
}

/** Buttons of which one is pressed. Each option is [words, pressed, the changes to the URL]. */
export function switcher(label, options) {
  return h(
    "div.switcher",
    { role: "group", "aria-label": label },
    options.map(([words, pressed, changes]) => h("a", { href: linkWith(changes), "aria-current": pressed }, words)),
  );
}

export function download(table, words, cell) {
  return h(
    "a.button",
    { href: `download/${table}.csv${queryString({ cell })}`, download: "" },
    icon("download"),
    words,
  );
}
