// Alerts: firing, and past.

import { acknowledgeAllButton, alertButtons, unsilenceButton } from "../actions/buttons.js";
import { h } from "../dom.js";
import { badge, card, cellLink, cellLinks, noCellsYet, nothing, table, tag } from "../parts/blocks.js";
import { choice, download, pageNumber, pager, search } from "../parts/controls.js";
import { count, moment, sentence, UNKNOWN, whole } from "../parts/format.js";
import { answer, place } from "../parts/status.js";
import { alertTable } from "../parts/tables.js";
import { route } from "../route.js";

export const title = "Alerts";

export function requests() {
  return { alerts: { severity: route.severity, search: route.search, page: pageNumber() } };
}

export function draw({ alerts }, totals) {
  if (!totals.cells) return noCellsYet();
  const severities = [
    ["", "All severities"],
    ["critical", "Critical"],
    ["warning", "Warning"],
    ["info", "Info"],
  ];
  return [
    h(
      "div.toolbar",
      null,
      search(),
      choice("severity", "Severity", severities),
      h("span.spacer"),
      download("alerts", "All alerts"),
    ),
    h(
      "div.cards",
      null,
      firing(alerts),
      silences(alerts.silences),
      unchecked(Object.entries(alerts.unchecked)),
      past(alerts),
    ),
  ];
}

function firing({ firing, hidden }) {
  const rows = firing.map(({ alert, ...cell }) => ({ ...alert, ...cell, key: `${cell.cell_id} ${alert.rule}` }));
  const past = rows.filter((alert) => alert.past).length;
  const note = [
    rows.length > 0 && `${count(rows.length, "alert")}${past ? `, ${whole(past)} of tests from the past` : ""}.`,
    hidden > 0 && `The filters hide ${whole(hidden)}.`,
  ];
  const columns = [
    ["Alert", (alert) => (alert.past ? badge("old", `Was ${alert.severity}`) : badge(alert.severity))],
    ["Cell", (alert) => cellLink(alert.cell_id)],
    ["Channel", (alert) => place(alert) || UNKNOWN, "aside"],
    ["Rule", (alert) => h("code", null, alert.rule)],
    ["What fired it", (alert) => [sentence(alert.message), tag(answer(alert))], "prose"],
    ["Since", (alert) => moment(alert.since_s, alert.has_clock), "aside"],
    ["", (alert) => alertButtons(alert.cell_id, alert), "buttons"],
  ];
  return card(
    "Firing",
    {
      wide: true,
      note: note.filter(Boolean).join(" "),
      tools: acknowledgeAllButton(rows.filter((alert) => !alert.acknowledged)),
    },
    rows.length
      ? table(columns, rows)
      : nothing(hidden ? "No firing alert matches." : badge("ok", "No alert is firing")),
  );
}

function silences(all) {
  const rows = all.map((silence) => ({ ...silence, key: `${silence.cell_id} ${silence.rule}` }));
  const columns = [
    ["Cell", (silence) => cellLink(silence.cell_id)],
    ["Rule", ({ rule }) => (rule ? h("code", null, rule) : "Every rule"), "prose"],
    ["Until", ({ until_unix_time_s: untilS }) => (untilS ? moment(untilS, true) : "It is ended"), "aside"],
    ["", (silence) => unsilenceButton(silence.cell_id, silence.rule), "buttons"],
  ];
  const note = "Nobody is notified of these. What still fires when a silence ends is sent then";
  return rows.length > 0 && card("Silences", { wide: true, note }, table(columns, rows));
}

function unchecked(reasons) {
  const columns = [
    ["Why", ([reason]) => sentence(reason), "prose"],
    ["Cells", ([, cellIds]) => cellLinks(cellIds), "prose.links"],
  ];
  const note = "These rules would not fire even if something were wrong";
  return reasons.length > 0 && card("Cannot be checked", { wide: true, note }, table(columns, reasons));
}

function past({ history, page_size, without_clock }) {
  const { note, buttons } = pager(page_size, history.alerts.length, history.total);
  const withoutClock = new Set(without_clock);
  return card(
    "History",
    { wide: true, note: note && `${note}, newest first`, tools: h("div.tools", null, buttons("Newer", "Older")) },
    history.alerts.length
      ? alertTable(history.alerts, { withCell: true, hasClock: (cellId) => !withoutClock.has(cellId) })
      : nothing("No alerts to list."),
  );
}
