// What should we do next? Which tests can stop, when channels come free, and which condition matters.

import { arrheniusChart, channelsChart, conditionChart } from "../charts/outlook.js";
import { h } from "../dom.js";
import { badge, card, cellLink, noCellsYet, nothing, table, verdict } from "../parts/blocks.js";
import { download, entry, labelled, pageNumber, pager, select, switcher } from "../parts/controls.js";
import { count, percent, precise, rounded, sentence, UNKNOWN, whole } from "../parts/format.js";
import { accepted, go, linkWith, route } from "../route.js";
import { chanceText } from "./cell_ahead.js";

export const title = "Outlook";

const VERDICTS = {
  reached: ["ok", "Reached"],
  missed: ["warning", "Missed"],
  "will reach": ["ok", "Will reach"],
  "will miss": ["warning", "Will miss"],
  open: ["unsure", "Open"],
};
const MOST_GROUPS = 100;

export function requests() {
  const { target, unit, factor, across } = route;
  return { outlook: { target, unit, factor, across, page: pageNumber() } };
}

export function draw({ outlook: view }, totals) {
  if (!totals.cells) return noCellsYet();
  const { decisions } = view;
  const detail = view.has_targets
    ? `A test can stop when its life has ended, or its chance of the target is at least ${percent(view.sure, 0)} or at most ${percent(1 - view.sure, 0)}.`
    : "Give a target life, here or as the column target_life of the cell list, to see which tests have given their answer.";
  return [
    toolbar(view),
    h("div.summary", null, verdict(decisions.can_stop ? "info" : "ok", decisions.summary, detail)),
    h("div.cards", null, channelCard(view), testCard(view), conditionCards(view), groupCard(view)),
  ];
}

function toolbar({ target_units: units, target_unit: chosen }) {
  return h(
    "div.toolbar",
    null,
    labelled(`Target life / ${chosen}`, entry("target", "", { inputmode: "decimal" })),
    units.length > 1 &&
      switcher(
        "Unit",
        units.map((unit) => [sentence(unit), unit === chosen, { unit, target: "" }]),
      ),
    h("span.spacer"),
    download("summary", "Lives"),
    download("forecasts", "Fade ahead"),
    // The download knows the cell list's targets alone, and must not disagree with what is shown.
    !accepted("target") && download("decisions", "Decisions"),
  );
}

const interval = (value, lower, upper, format = whole) =>
  value == null
    ? UNKNOWN
    : [format(value), lower < upper && h("span.note", null, ` (${format(lower)} to ${format(upper)})`)];

function channelCard({ days_left: cells, decisions }) {
  const unknown = decisions.running - cells.length;
  const note = unknown > 0 && `${count(unknown, "running test")} with no forecast in days left out`;
  return cells.length > 0 && card("Channels in use", { wide: true, note }, channelsChart(cells));
}

function testCard({ decisions: { cells, running }, page_size: pageSize }) {
  if (!running) return null;
  const { note, buttons } = pager(pageSize, cells.length, running);
  const withUnit = (cell, text) => (text === UNKNOWN ? text : [text, `\u00a0${cell.unit}`]);
  const life = (cell) =>
    cell.life == null
      ? UNKNOWN
      : [
          withUnit(cell, interval(cell.life, cell.life_lower, cell.life_upper)),
          h("span.note", null, ` to ${percent(cell.end_of_life, 0)}`),
        ];
  const remark = ({ verdict, reason, life_note: note }) => {
    const words = note || (["open", ""].includes(verdict) && reason);
    return words && h("div.note", null, sentence(words));
  };
  const columns = [
    ["Cell", (cell) => [cellLink(cell.cell_id), remark(cell)]],
    ["Group", (cell) => cell.group || UNKNOWN],
    ["Channel", (cell) => (cell.channel ? [cell.rig, cell.channel].filter(Boolean).join(" ") : UNKNOWN)],
    ["Age", (cell) => whole(cell.age), "number"],
    ["Life", life, "number"],
    ["Target", (cell) => whole(cell.target_life), "number"],
    ["Chance", (cell) => chanceText(cell.chance), "number"],
    ["Verdict", (cell) => (cell.verdict ? badge(...VERDICTS[cell.verdict]) : UNKNOWN)],
    ["Test", (cell) => (cell.can_stop ? h("strong", null, "Can\u00a0stop") : "Goes\u00a0on")],
    ["Days left", (cell) => interval(cell.days_left, cell.days_left_lower, cell.days_left_upper), "number"],
    ["Channel free", (cell) => cell.free_on || UNKNOWN, "aside"],
  ];
  return card(
    "Running tests",
    {
      wide: true,
      note: ["Intervals are 90 %. Days left are to the end of life, at the present pace", note]
        .filter(Boolean)
        .join(". "),
      tools: h("div.tools", null, buttons("Previous", "Next")),
    },
    table(
      columns,
      cells.map((cell) => ({ ...cell, key: cell.cell_id })),
    ),
  );
}

function groupCard({ decisions: { groups }, has_targets: hasTargets }) {
  if (!hasTargets || !groups.some((group) => group.cells > 1)) return null;
  const number = (field) => (group) => (group[field] ? whole(group[field]) : UNKNOWN);
  const columns = [
    ["Group", (group) => h("a", { href: linkWith({ group: group.group, by: "", page: "" }) }, group.group)],
    ["Chance", (group) => chanceText(group.chance), "number"],
    ["Cells", number("cells"), "number"],
    ...Object.entries(VERDICTS).map(([name, [, words]]) => [words, number(name.replace(" ", "_")), "number"]),
    ["Can stop", number("can_stop"), "number"],
    ["Channel days freed", number("channel_days_freed"), "number"],
  ];
  const ranked = [...groups].sort((a, b) => (b.chance ?? -1) - (a.chance ?? -1)).slice(0, MOST_GROUPS);
  const more = groups.length > MOST_GROUPS ? `. The first ${MOST_GROUPS} of ${whole(groups.length)}` : "";
  const note = `The chance that a cell of the group lives to its target${more}`;
  return card("Groups", { wide: true, note }, table(columns, ranked));
}

function conditionCards({ conditions, factor: name, table: squares }) {
  const factor = conditions.factors.find((one) => one.name === name);
  if (!factor) {
    const words = "The cells do not differ in a column of numbers of the cell list, such as temperature_c.";
    return card("Which condition matters", { wide: true }, nothing(words));
  }
  const { slope, slope_lower: lower, slope_upper: upper } = factor.arrhenius ?? {};
  const energy =
    slope == null
      ? "Cells must finish at two temperatures before there is a slope"
      : `Activation energy of life: ${precise(slope, 2)} eV (${precise(lower, 2)} to ${precise(upper, 2)})`;
  return [
    factorCard(conditions, name),
    card(`Life against ${name}`, { key: "factor" }, conditionChart(conditions, factor)),
    factor.arrhenius && card("Arrhenius plot", { note: energy }, arrheniusChart(conditions, factor)),
    squareCard(conditions, squares, Boolean(factor.arrhenius)),
  ];
}

function factorCard({ factors, unit, end_of_life: limit, caution }, chosen) {
  const chance = (value) => (value == null ? UNKNOWN : value < 0.001 ? "< 0.001" : value.toFixed(3));
  const name = ({ name }) =>
    name === chosen ? h("strong", null, name) : h("a", { href: linkWith({ factor: name, across: "" }) }, name);
  const ratio = ({ life_ratio: ratio }) =>
    ratio ? interval(ratio[0], ratio[1], ratio[2], (one) => precise(one, 2)) : UNKNOWN;
  const columns = [
    ["Condition", name],
    ["Effect", (factor) => (factor.matters ? badge("differs", "Matters") : badge("unsure", "Not shown"))],
    ["Finding", (factor) => sentence(factor.finding), "prose"],
    ["Life, highest over lowest", ratio, "number"],
    ["p", (factor) => chance(factor.effect.p_value), "number"],
    ["Finished", (factor) => `${whole(factor.finished)} of ${whole(factor.cells)}`, "number"],
  ];
  const note = [
    `Life in ${unit} to ${percent(limit, 0)} SoH, with the other conditions held. A running cell counts for as long as it has lasted`,
    sentence(caution),
  ];
  return card(
    "Which condition matters",
    { wide: true, note: note.filter(Boolean).join(". ") },
    table(columns, factors),
  );
}

function squareCard({ factors, unit }, { row_name: rowName, column_name: columnName, rows, columns, squares }, wide) {
  const content = (column) => (row) => {
    const square = squares.find((one) => one.row === row.level && one.column === column);
    if (!square) return UNKNOWN;
    const expected =
      square.is_lower_bound && square.expected_life != null && `, expected ${rounded(square.expected_life)}`;
    const median = `${square.is_lower_bound ? "> " : ""}${rounded(square.median_life)}`;
    return [median, h("span.note", null, ` (${square.finished} of ${square.cells}`, expected, ")")];
  };
  const others = factors.filter(({ name }) => name !== rowName).map(({ name }) => [name, name]);
  const tools =
    others.length > 1 &&
    labelled(
      "Columns",
      select("Second condition", others, columnName, (across) => go(linkWith({ factor: rowName, across }))),
    );
  return card(
    `Median life / ${unit}`,
    {
      key: "squares",
      wide,
      tools,
      note: `${columnName && `Columns: ${columnName}. `}In brackets, how many have finished`,
    },
    table(
      [[rowName, (row) => row.level], ...columns.map((column) => [column || "Life", content(column), "number"])],
      rows.map((level) => ({ level })),
    ),
  );
}
