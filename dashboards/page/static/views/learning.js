// Learning from the lab's own cells: whether there are enough, what was decided, and the earlier definitions.

import { learnButton, restoreButton } from "../actions/buttons.js";
import { h } from "../dom.js";
import { badge, card, nothing, table } from "../parts/blocks.js";
import { count, moment, percent, sentence, UNKNOWN, whole } from "../parts/format.js";

const OUTCOMES = {
  published: ["ok", "Published"],
  restored: ["ok", "Brought back"],
  kept: ["unsure", "No change"],
  waiting: ["waiting", "Not yet"],
  failed: ["warning", "Failed"],
};

export function learningCards(view) {
  if (!view) return null;
  const { readiness, decisions, definitions } = view;
  return [
    card(
      "Learning",
      {
        wide: true,
        note: "A definition is judged beside the plain baselines, on data that it has not seen",
        tools: readiness.length > 0 && learnButton(),
      },
      readiness.length
        ? h("ul.readiness", null, readiness.map(progress))
        : nothing("There are no cells to learn from yet."),
      decisions.length > 0 && decisionTable(decisions),
    ),
    definitions.some((kept) => !kept.in_use) && earlierCard(definitions),
  ];
}

function progress({ scope, finished, needed, enough, message }) {
  return h(
    `li.${enough ? "ok" : "info"}`,
    { key: scope },
    h("strong", null, sentence(scope)),
    h("div.meter", null, h("span", { style: `width: ${enough ? 100 : Math.min(100, (100 * finished) / needed)}%` })),
    h("span", null, message),
  );
}

function decisionTable(decisions) {
  const scores = ({ scores }) =>
    scores.length > 0 && h("div.note", null, scores.map(({ name, error }) => `${name} ${percent(error)}`).join(" · "));
  const columns = [
    ["Outcome", ({ outcome }) => badge(...(OUTCOMES[outcome] ?? ["unsure", sentence(outcome)]))],
    ["Why", (decision) => [sentence(decision.message), scores(decision)], "prose"],
    ["When", ({ time_s }) => moment(time_s, true), "aside"],
  ];
  return table(columns, decisions);
}

function earlierCard(definitions) {
  const live = ({ live_error, live_cells }) =>
    live_error == null ? UNKNOWN : `${percent(live_error)} on ${count(live_cells, "cell")}`;
  const columns = [
    ["Definition", ({ info }) => h("code", null, info.definition)],
    ["Since", ({ kept_s }) => moment(kept_s, kept_s > 0), "aside"],
    ["Training cells", ({ info }) => whole(info.training_cells), "number"],
    ["Validated error", ({ info }) => percent(info.validated_mape), "number"],
    ["Live error", live, "number"],
    ["", ({ info, in_use }) => (in_use ? badge("ok", "In use") : restoreButton(info.definition)), "buttons"],
  ];
  return card("All definitions", { wide: true }, table(columns, definitions));
}
