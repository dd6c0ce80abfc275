// Controls that read and set one choice in the URL.

import { h } from "../dom.js";
import { go, linkWith, queryString, refusalOf, route, selection, withoutRefused } from "../route.js";
import { sentence, whole } from "./format.js";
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

export function search() {
  return h("input", {
    type: "search",
    placeholder: "Search",
    "aria-label": "Search",
    value: route.search ?? "",
    oninput: (event) => go(linkWith({ search: event.target.value, page: "" }), { replace: true }),
  });
}

/** A box whose text counts once Enter is pressed or the box is left. It shows `usual` while nothing is chosen. */
export function entry(name, usual, more) {
  const onchange = (event) => go(linkWith({ [name]: event.target.value.trim(), page: "" }));
  const [value, reason] = [String(route[name] ?? usual ?? ""), refusalOf(name)];
  return [
    h("input.entry", { key: name, value, onchange, "aria-invalid": Boolean(reason) && "true", ...more }),
    reason && h("span.refusal", { role: "alert" }, sentence(reason)),
  ];
}

export function labelled(words, control) {
  return h("label.labelled", null, h("span.note", null, words), control);
}

export const pageNumber = () => Math.min(1e9, Math.max(0, Number.parseInt(route.page, 10) || 0));

export function pager(pageSize, shown, total) {
  const first = pageNumber() * pageSize;
  const turn = (words, page, ...content) => h("a.button", { key: words, href: linkWith({ page }) }, content);
  return {
    note: shown > 0 && shown < total && `${whole(first + 1)} to ${whole(first + shown)} of ${whole(total)}`,
    buttons: (back, on) => [
      first > 0 && turn(back, pageNumber() - 1, icon("previous"), back),
      first + shown < total && turn(on, pageNumber() + 1, on, icon("next")),
    ],
  };
}

/** Buttons of which one is pressed. Each option is [words, pressed, the changes to the URL]. */
export function switcher(label, options) {
  return h(
    "div.switcher",
    { role: "group", "aria-label": label },
    options.map(([words, pressed, changes]) => h("a", { href: linkWith(changes), "aria-current": pressed }, words)),
  );
}

/** Of one cell if the parameters name one, and else of the selection. */
function downloadLink(file, words, parameters) {
  const chosen = parameters.cell ? parameters : { ...selection(), ...parameters };
  return h(
    "a.button",
    { key: file, href: `download/${file}${queryString(withoutRefused(chosen))}`, download: "" },
    icon("download"),
    words,
  );
}

export function download(table, words, cell, more) {
  return downloadLink(`${table}.csv`, words, { cell, ...more });
}

export function fileLinks(parameters) {
  return [downloadLink("report.html", "Report", parameters), downloadLink("results.xlsx", "Excel", parameters)];
}
