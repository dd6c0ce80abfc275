// Alerts: firing, and past.

import { acknowledgeAllButton, alertButtons } from "../actions/buttons.js";
import { h } from "../dom.js";
import { badge, card, cellLink, cellLinks, noCellsYet, nothing, table, tag } from "../parts/blocks.js";
import { choice, download, pageNumber, pager, search } from "../parts/controls.js";
import { count, moment, sentence, UNKNOWN, whole } from "../parts/format.js";
import { answer, cellOf, place, worstFirst } from "../parts/status.js";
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
      firing(alerts.alerting.map(cellOf)),
      unchecked(Object.entries(alerts.unchecked)),
      past(alerts),
    ),
  ];
}

function firing(cells) {
  const all = cells.flatMap((cell) => cell.firing.map((alert) => ({ ...alert, cell }))).sort(worstFirst);
  const rows = all.filter(
    ({ cell, rule, message, severity }) =>
      `${cell.cell_id} ${rule} ${message}`.includes(route.search ?? "") && (!route.severity || severity === route.severity),
  );
  const hidden = all.length - rows.length;
  const note = [
    rows.length > 0 && `${count(rows.length, "alert")}.`,
    hidden > 0 && `The filters hide ${whole(hidden)}.`,
  ];
  const columns = [
    ["Alert", (alert) => badge(alert.severity)],
    ["Cell", ({ cell }) => cellLink(cell.cell_id)],
    ["Channel", ({ cell }) => place(cell) || UNKNOWN, "aside"],
    ["Rule", (alert) => h("code", null, alert.rule)],
    ["What fired it", (alert) => [sentence(alert.message), tag(answer(alert))], "prose"],
    ["Since", (alert) => moment(alert.since_s, alert.cell.has_clock), "aside"],
    ["", (alert) => alertButtons(alert.cell.cell_id, alert), "buttons"],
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
