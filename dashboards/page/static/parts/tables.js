// Tables that more than one view shows.

import { h } from "../dom.js";
import { badge, cellLink, table, tag } from "./blocks.js";
import { moment, sentence, UNKNOWN, whole } from "./format.js";

const NOTICE_WORDS = {
  gap: "Gap",
  curve_set_aside: "Curve set aside",
  overlap: "Overlap skipped",
};
export const FILE_STATES = {
  refused: ["critical", "Refused"],
  doubted: ["warning", "Doubted"],
  waiting: ["waiting", "Waiting"],
  reading: ["info", "Following"],
  unfollowed: ["unwatched", "Not followed"],
  finished: ["ok", "Read"],
  gone: ["old", "Gone"],
};
const CELL_COLUMN = ["Cell", (row) => cellLink(row.cell_id)];

export function alertTable(alerts, { hasClock, withCell = false }) {
  const state = (alert) => (alert.state === "firing" ? badge(alert.severity) : badge("ok", "Resolved"));
  return table(
    [
      ["Alert", state],
      ...(withCell ? [CELL_COLUMN] : []),
      ["Rule", (alert) => h("code", null, alert.rule)],
      ["What", (alert) => [sentence(alert.message), tag(alert.record_only && "sent before a correction")], "prose"],
      ["Cycle", (alert) => whole(alert.cycle), "number"],
      ["When", (alert) => moment(alert.time_s, hasClock(alert.cell_id)), "aside"],
    ],
    alerts,
  );
}

export function noticeTable(notices, { withCell = false }) {
  return table(
    [
      ...(withCell ? [CELL_COLUMN] : []),
      ["Kind", (notice) => NOTICE_WORDS[notice.kind] ?? sentence(notice.kind.replaceAll("_", " ")), "aside"],
      ["Cycle", (notice) => whole(notice.cycle), "number"],
      ["What", (notice) => sentence(notice.message), "prose"],
    ],
    notices,
  );
}

export function fileTable(reports, { isCell = null, button = null }) {
  const withFolders = new Set(reports.map((report) => report.folder)).size > 1;
  const name = (report) => [
    h("span", { title: report.folder }, report.name),
    withFolders && h("div.note", null, report.folder),
  ];
  const remarks = ({ state, problem, assumed, findings = [] }) =>
    problem || assumed.length || findings.length
      ? [
          problem && h(state === "refused" ? "div.reason.critical" : "div", null, sentence(problem)),
          findings.map((words) => h("div.reason.warning", null, sentence(words))),
          assumed.map((words) => h("div.note", null, sentence(words))),
        ]
      : UNKNOWN;
  const cell = ({ cell_id }) => (isCell && cell_id ? (isCell(cell_id) ? cellLink(cell_id) : cell_id) : UNKNOWN);
  const columns = [
    ["State", (report) => badge(...(FILE_STATES[report.state] ?? ["waiting", sentence(report.state)]))],
    ["File", name, "file"],
    ["Cell", cell],
    ["Format", (report) => report.format || UNKNOWN, "aside"],
    ["Rows", (report) => (report.rows ? whole(report.rows) : UNKNOWN), "number"],
    ["Problems, and what was assumed", remarks, "prose"],
    ["", (report) => (button ? button(report) : false), "buttons"],
  ];
  return table(columns, reports);
}

export function noticeTotal({ total_by_kind }) {
  return Object.values(total_by_kind).reduce((sum, number) => sum + number, 0);
}
