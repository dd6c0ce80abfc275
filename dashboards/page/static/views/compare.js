// Do the groups differ? The question that the experiment was run to answer.

import { AXIS_WORDS } from "../charts/figures.js";
import { courseChart, groupColours, isCrowded, livesChart, scaleOf, valueChart } from "../charts/groups.js";
import { titled } from "../charts/scales.js";
import { h } from "../dom.js";
import { badge, card, cellLinks, noCellsYet, nothing, table, verdict } from "../parts/blocks.js";
import { entry, fileLinks, labelled, select, switcher } from "../parts/controls.js";
import { count, rounded, UNKNOWN, whole, withSpread } from "../parts/format.js";
import { go, linkWith, route, valuesOf } from "../route.js";

export const title = "Compare";

const NUMBER = { inputmode: "decimal" };

function question() {
  const { figure, axis, against, at, end } = route;
  return { figure, axis, at, end, against };
}

// The first answer may leave out the lives, and the whole one is asked for as soon as it has come.
export const requests = ({ compare }) => ({ compare: { ...question(), quick: !compare } });

export function draw({ compare: view }, totals) {
  if (!totals.cells) return noCellsYet();
  const crowded = isCrowded(view);
  const hasCourse = view.groups.some((group) => group.band);
  const hasLife = view.groups.some((group) => group.members.some((member) => member.life || member.forecast));
  const unlabelled = view.unlabelled > 0 && `${count(view.unlabelled, "cell")} with no ${view.by} left out`;
  const atUnit = { cycle: view.counts_rpts ? "RPT" : "cycle", time: "day", throughput: "throughput / Ah" }[view.axis];
  return [
    toolbar(view),
    h(
      "div.summary",
      null,
      view.verdicts.map(({ kind, title, detail }) => verdict(kind, title, detail)),
    ),
    groupChips(view),
    h(
      "div.cards",
      null,
      card(
        view.by === "cell" ? `${view.figure.title} of each cell` : `${view.figure.title} by ${view.by}`,
        { key: "course", wide: true, note: [unlabelled, view.unlike].filter(Boolean).join(". ") },
        hasCourse ? courseChart(view) : nothing("No cell has finished a cycle with this figure yet."),
      ),
      card(
        `${view.figure.title} ${view.where}`,
        { key: "values", wide: crowded, tools: labelled(`At ${atUnit}`, entry("at", view.at, NUMBER)) },
        view.groups.some((group) => group.spread) ? valueChart(view) : nothing("No cell has a value there."),
      ),
      card(
        "Life",
        { wide: crowded, tools: labelled("Ends at SoH / %", entry("end", view.end, NUMBER)) },
        hasLife
          ? livesChart(view)
          : nothing(
              !view.with_lives
                ? "Loading…"
                : `No cell has been measured above ${view.end} % SoH, so none has a life to that limit.`,
            ),
      ),
      view.groups.length > 0 && groupCard(view),
    ),
  ];
}

function toolbar(view) {
  const labels = view.labels.map((name) => [name, name === "cell" ? "each cell" : name]);
  const figures = view.figures.map((figure) => [figure.name, figure.title]);
  return h(
    "div.toolbar",
    null,
    labelled(
      "Group by",
      select("Group by", labels, view.by, (by) => go(linkWith({ by, against: "", group: "" }))),
    ),
    figures.length > 0 &&
      labelled(
        "Show",
        select("Figure", figures, view.figure.name, (figure) => go(linkWith({ figure }))),
      ),
    view.axes.length > 1 &&
      switcher(
        "Axis",
        view.axes.map((axis) => [AXIS_WORDS[axis], axis === view.axis, { axis, at: "" }]),
      ),
    h("span.spacer"),
    fileLinks(question()),
  );
}

function groupChips(view) {
  const chosen = valuesOf("group").filter((name) => view.group_names.includes(name));
  const toggled = (name) => (chosen.includes(name) ? chosen.filter((other) => other !== name) : [...chosen, name]);
  const chip = (key, words, pressed, names) =>
    h("a.chip", { key, href: linkWith({ by: view.by, group: names }), "aria-current": pressed }, words);
  return (
    view.group_names.length > 2 &&
    h(
      "div.chips",
      { role: "group", "aria-label": "Groups to compare" },
      chip("all", "All", !chosen.length, []),
      view.group_names.map((name) => chip(`group ${name}`, name, chosen.includes(name), toggled(name))),
    )
  );
}

function groupCard(view) {
  const [[factor, unit], colours] = [scaleOf(view), groupColours(view)];
  const alone = view.by === "cell";
  const name = (group) =>
    h(
      "span.group",
      null,
      h("span.swatch.dot", { style: `color: ${colours.get(group.name)}` }),
      alone ? cellLinks([group.name]) : group.name,
    );
  const value = ({ spread, members }) =>
    spread
      ? [
          withSpread(factor * spread.mean, factor * spread.sd),
          spread.count < members.length && h("span.note", null, ` (${spread.count} of ${members.length})`),
        ]
      : UNKNOWN;
  const finding = (found) => {
    if (!found) return UNKNOWN;
    if (found.kind === "none") return h("span.note", null, found.words);
    return [badge(found.kind, found.words), h("span.note", null, ` ${found.chance}`)];
  };
  const life = ({ median_life }) => (median_life ? `${median_life[1] ? "" : "> "}${rounded(median_life[0])}` : UNKNOWN);
  const ended = ({ members, ended }) => `${whole(ended)} of ${whole(members.length)}`;
  const columns = [
    [alone ? "Cell" : "Group", name],
    [titled(view.figure.title, unit), value, "number"],
    ["Difference", (group) => finding(group.of_value), "aside"],
    [`${alone ? "Life" : "Median life"} / ${view.life_unit}`, life, "number"],
    ["At end of life", alone ? () => UNKNOWN : ended, "number"],
    ["Difference in life", (group) => finding(group.of_life), "aside"],
    [
      "Cells",
      (group) =>
        alone
          ? UNKNOWN
          : cellLinks(
              group.members.map((member) => member.cell_id),
              6,
            ),
      "prose.links",
    ],
  ];
  const names = view.groups.map((group) => [group.name, group.name]);
  const note = "Mean ± standard deviation. The p-values allow for the number of groups";
  const tools = labelled(
    "Against",
    select("Reference group", names, view.against, (against) => go(linkWith({ against }))),
  );
  return card(alone ? "Cells" : "Groups", { wide: true, ...(!alone && { note, tools }) }, table(columns, view.groups));
}
