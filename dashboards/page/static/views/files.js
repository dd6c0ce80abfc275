// Where the data comes from: the processes that feed the store, and every file that they have seen.

import { columnsButton } from "../actions/columns.js";
import { canAct } from "../actions/send.js";
import { h } from "../dom.js";
import { badge, card, emptyState, nothing, table } from "../parts/blocks.js";
import { pageNumber, pager, search } from "../parts/controls.js";
import { duration, sentence, UNKNOWN, whole } from "../parts/format.js";
import { FILE_STATES, fileTable } from "../parts/tables.js";
import { linkWith, route } from "../route.js";

export const title = "Files";
export const requests = () => ({ files: { state: route.state, search: route.search, page: pageNumber() } });

const SOURCE_STATES = {
  running: ["ok", "Running"],
  overdue: ["critical", "No sign of life"],
  left: ["critical", "Stopped while cells ran"],
  stopped: ["ended", "Stopped"],
};

export function draw({ files: view }, totals, health) {
  const { reports, matching, total_by_state } = view.files;
  const total = Object.values(total_by_state).reduce((sum, number) => sum + number, 0);
  if (!total && !health.sources.length) {
    return emptyState(
      "No files yet",
      h(
        "p",
        null,
        "Each file that “rigwatch watch” sees is listed here, with its cell, its format and what was assumed.",
      ),
      h("pre", null, "rigwatch watch FOLDER --store FILE"),
    );
  }
  const counter = (state, words, number) =>
    h(
      "a.counter",
      {
        key: state,
        href: linkWith({ state, page: "" }),
        "aria-current": (route.state ?? "") === state,
        "data-zero": !number,
      },
      h("span.value", null, whole(number)),
      words,
    );
  const counters = Object.entries(FILE_STATES)
    .filter(([state]) => !["gone", "unfollowed"].includes(state) || total_by_state[state])
    .map(([state, look]) => counter(state, badge(...look), total_by_state[state] ?? 0));
  const paging = pager(view.page_size, reports.length, matching);
  const button = (report) => canAct() && report.state !== "gone" && columnsButton(report);
  const known = new Set(view.cell_ids);
  return [
    total > 0 &&
      h("div.summary", null, h("div.counters", null, counter("", badge("all", "All files"), total), counters)),
    h(
      "div.cards",
      null,
      health.sources.length > 0 && sourceCard(health.sources),
      card(
        "Files",
        { wide: true, note: paging.note, tools: h("div.tools", null, search(), paging.buttons("Previous", "Next")) },
        reports.length
          ? fileTable(reports, { isCell: (cellId) => known.has(cellId), button })
          : nothing(total ? "No file matches." : "No file has been seen yet."),
      ),
    ),
  ];
}

function sourceCard(sources) {
  const problems = ({ heartbeat, state }) =>
    state === "running" && heartbeat.problems.length
      ? heartbeat.problems.map((words) => h("div", null, sentence(words)))
      : UNKNOWN;
  const columns = [
    ["State", ({ state }) => badge(...SOURCE_STATES[state])],
    ["Process", ({ heartbeat }) => h("code", null, heartbeat.process), "prose"],
    ["Computer", ({ heartbeat }) => heartbeat.host, "aside"],
    ["Last sign of life", ({ silent_s }) => `${duration(silent_s)} ago`, "aside"],
    ["Problems", problems, "prose"],
  ];
  return card("Sources", { wide: true }, table(columns, sources));
}
