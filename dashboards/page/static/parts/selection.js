// The controls that choose which cells every view and download is about.

import { projectButton } from "../actions/buttons.js";
import { h } from "../dom.js";
import { go, linkWith, NAMED_LABELS, route, SELECTION, valuesOf } from "../route.js";
import { select } from "./controls.js";
import { count, sentence, whole } from "./format.js";

const ALL = { project: "All projects", owner: "All owners", rig: "All rigs", chemistry: "All chemistries" };
const STATUSES = [
  ["", "Running and finished"],
  ["running", "Running"],
  ["finished", "Finished"],
];
const change = (changes) => go(linkWith({ ...changes, page: "" }));

/** A label is left out where there is nothing to choose between. */
function namedLabel(name, { labels, closed_projects, limited_to }) {
  const [chosen, known] = [valuesOf(name), labels[name] ?? []];
  // One project is offered too, since it is chosen in order to close it.
  if (!chosen.length && known.length < (name === "project" && !limited_to ? 1 : 2)) return null;
  const words = (value) => (name === "project" && closed_projects.includes(value) ? `${value} (closed)` : value);
  const shown = chosen.join(" or ");
  const values = [...new Set([...known, shown])].filter(Boolean);
  const options = [["", ALL[name]], ...values.map((value) => [value, words(value)])];
  return select(sentence(name), options, shown, (value) => change({ [name]: value }));
}

function otherLabels({ labels }) {
  const chosen = valuesOf("label");
  const group = ([name, values]) =>
    h(
      "optgroup",
      { key: name, label: name },
      values.map((value) => h("option", { value: `${name}=${value}` }, value)),
    );
  const offered = Object.entries(labels).filter(([name, values]) => !NAMED_LABELS.includes(name) && values.length > 1);
  const add = ({ target }) => {
    const added = target.value;
    target.value = "";
    change({ label: [...new Set([...chosen, added])] });
  };
  return (
    offered.length > 0 &&
    h("select", { "aria-label": "Label", onchange: add }, h("option", { value: "" }, "Any label"), offered.map(group))
  );
}

function removable(name, wordsOf) {
  const chip = (value) => {
    const href = linkWith({ [name]: valuesOf(name).filter((other) => other !== value), page: "" });
    const words = wordsOf(value);
    return h("a.chip", { key: `${name} ${value}`, href, "aria-label": `Remove ${words}` }, `${words} ×`);
  };
  return valuesOf(name).map(chip);
}

export const showAllLink = () =>
  linkWith({ ...Object.fromEntries(SELECTION.map((name) => [name, ""])), search: "", only: "", page: "" });

export function selectionBar(choices, totals) {
  if (!choices.cells) return null;
  const project = valuesOf("project").filter((name) => choices.labels.project?.includes(name));
  const isNarrowed = SELECTION.some((name) => name !== "by" && route[name]);
  return h(
    "div.selection",
    { role: "group", "aria-label": "Selection" },
    NAMED_LABELS.map((name) => namedLabel(name, choices)),
    otherLabels(choices),
    select("Running or finished", STATUSES, route.status ?? "", (status) => change({ status })),
    removable("label", (value) => value.replace("=", ": ")),
    removable("group", (value) => `${route.by || "group"}: ${value}`),
    isNarrowed &&
      h(
        "span.note",
        null,
        `${whole(totals.cells)} of ${count(choices.cells, "cell")} · `,
        choices.firing_elsewhere > 0 &&
          `${count(choices.firing_elsewhere, "alert is", "alerts are")} firing in the others · `,
        h("a", { href: showAllLink() }, "Show all"),
      ),
    project.length === 1 && [h("span.spacer"), projectButton(project[0], choices.closed_projects.includes(project[0]))],
  );
}
