// Alerts: firing, and past.

import { h } from "../dom.js";
import { badge, card, cellLink, noCellsYet, nothing, table, tag } from "../parts/blocks.js";
import { choice, download, filters, passesFilters } from "../parts/controls.js";
import { count, moment, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { answer, cellOf, place, worstFirst } from "../parts/status.js";
import { alertTable } from "../parts/tables.js";
import { linkWith, route } from "../route.js";

export const title = "Alerts";

const pageNumber = () => Math.max(0, Number.parseInt(route.page, 10) || 0);

export function requests() {
  const { rig, chemistry, severity, search } = route;
  return { alerts: { rig, chemistry, severity, search, page: pageNumber() } };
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
      filters(alerts.rigs, alerts.chemistries),
      choice("severity", "Severity", severities),
      h("span.spacer"),
      download("alerts", "All alerts"),
    ),
    h("div.cards", null, firing(alerts.alerting.map(cellOf)), past(alerts)),
  ];
}

function firing(cells) {
  const all = cells.flatMap((cell) => cell.firing.map((alert) => ({ ...alert, cell }))).sort(worstFirst);
  const rows = all.filter(
    ({ cell, rule, message, severity }) =>
      passesFilters(cell, `${cell.cell_id} ${rule} ${message}`) && (!route.severity || severity === route.severity),
  );
  const hidden = all.length - rows.length;
  const note = [
    rows.length > 0 && `${count(rows.length, "alert")}. Acknowledge or silence them with “rigwatch alerts”.`,
    hidden > 0 && `The filters hide ${whole(hidden)}.`,
  ];
  const columns = [
    ["Alert", (alert) => badge(alert.severity)],
    ["Cell", ({ cell }) => cellLink(cell.cell_id)],
    ["Channel", ({ cell }) => place(cell) || UNKNOWN, "aside"],
    ["Rule", (alert) => h("code", null, alert.rule)],
    ["What fired it", (alert) => [sentence(alert.message), tag(answer(alert))], "prose"],
    ["Since", (alert) => moment(alert.since_s, alert.cell.has_clock), "aside"],
  ];
  return card(
    "Firing",
    { wide: true, note: note.filter(Boolean).join(" ") },
    rows.length
      ? table(columns, rows)
      : nothing(hidden ? "No firing alert matches." : badge("ok", "No alert is firing")),
  );
}

function past({ history, page_size, without_clock }) {
  const first = pageNumber() * page_size;
  const last = first + history.alerts.length;
  const withoutClock = new Set(without_clock);
  const turn = (words, page, ...content) => h("a.button", { key: words, href: linkWith({ page }) }, content);
  return card(
    "History",
    {
      wide: true,
      note:
        history.alerts.length > 0 && `${whole(first + 1)} to ${whole(last)} of ${whole(history.total)}, newest first`,
      tools: h(
        "div.tools",
        null,
        first > 0 && turn("Newer", pageNumber() - 1, icon("previous"), "Newer"),
        last < history.total && turn("Older", pageNumber() + 1, "Older", icon("next")),
      ),
    },
    history.alerts.length
      ? alertTable(history.alerts, { withCell: true, hasClock: (cellId) => !withoutClock.has(cellId) })
      : nothing("No alerts to list."),
  );
}
