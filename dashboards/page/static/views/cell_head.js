// The top of the cell view: which cell, what is wrong with it, and its latest numbers.

import { h } from "../dom.js";
import { badge, callout, stat, stats, tag } from "../parts/blocks.js";
import { select } from "../parts/controls.js";
import { day, fixed, percent, rounded, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { activity, age, answer, latestData, lifeAmount, place, worstFirst } from "../parts/status.js";
import { go, linkTo, route } from "../route.js";

export function cellHead(cell, { cell_ids, history }) {
  return [heading(cell, cell_ids), callouts(cell, history.alerts.alerts), headlines(cell, history)];
}

export function picker(cellIds, chosen = "") {
  const link = (cellId) => linkTo("cell", { cell: cellId, span: route.span });
  const step = (by, name) => {
    const cellId = cellIds.at((cellIds.indexOf(chosen) + by) % cellIds.length);
    return (
      chosen &&
      h("a.button.square", { href: link(cellId), "aria-label": `${sentence(name)} cell`, title: cellId }, icon(name))
    );
  };
  const options = [...(chosen ? [] : [["", "Choose a cell"]]), ...cellIds.map((cellId) => [cellId, cellId])];
  return h(
    "div.tools",
    null,
    step(-1, "previous"),
    select("Cell", options, chosen, (cellId) => go(link(cellId))),
    step(1, "next"),
  );
}

function heading(cell, cellIds) {
  const nominal = cell.nominal_capacity_ah && `${scaled(cell.nominal_capacity_ah, "Ah")} nominal`;
  return h(
    "div.heading",
    null,
    h(
      "div",
      null,
      h("h1", null, h("span", null, cell.cell_id), badge(cell.condition)),
      h("p.note", null, [place(cell), cell.chemistry, nominal, latestData(cell)].filter(Boolean).join(" · ")),
    ),
    picker(cellIds, cell.cell_id),
  );
}

function callouts(cell, pastAlerts) {
  const firing = (alert) => {
    const fired = pastAlerts.find(({ rule, state }) => rule === alert.rule && state === "firing");
    const title = `${sentence(alert.severity)}${fired ? ` at cycle ${whole(fired.cycle)}` : ""}: `;
    return callout(alert.severity, h("strong", null, title), sentence(alert.message), tag(answer(alert)));
  };
  const items = [...cell.firing].sort(worstFirst).map(firing);
  if (cell.no_prediction) items.push(callout("waiting", h("strong", null, "Prediction missing: "), cell.no_prediction));
  return items.length > 0 && h("div.callouts", null, items);
}

function headlines(cell, { health_as, measured, estimated }) {
  const ofCapacity = health_as === "capacity_ah" && estimated.length > 0;
  const [name, amount] = ofCapacity ? ["capacity", (value) => scaled(value, "Ah")] : ["SoH", percent];
  const lastMeasured = measured.points.at(-1);
  // Where several definitions estimate one cycle, the one that the tile shows comes first.
  const onTile = (point) => point.value === cell.soh_estimated;
  const [lastEstimated] = estimated
    .map(({ points }) => points.at(-1))
    .sort((a, b) => b.cycle - a.cycle || onTile(b) - onTile(a));
  const { life } = cell;
  const readings = [
    cell.voltage_v != null && fixed(cell.voltage_v, 3, "V"),
    cell.current_a != null && scaled(cell.current_a, "A"),
    cell.temperature_c != null && fixed(cell.temperature_c, 1, "°C"),
  ];
  return stats(
    stat(
      `Measured ${name}`,
      amount(lastMeasured?.value),
      lastMeasured ? `at cycle ${whole(lastMeasured.cycle)}` : "no full discharge yet",
    ),
    stat(
      `Estimated ${name}${lastEstimated ? `, cycle ${whole(lastEstimated.cycle)}` : ""}`,
      amount(lastEstimated?.value),
      lastEstimated ? trust(lastEstimated, amount) : "no estimate",
    ),
    stat("Life", life ? lifeAmount(life.value, life.target) : UNKNOWN, life ? trust(life, rounded) : "no forecast"),
    stat("End of life", ...endOfLife(cell)),
    stat(
      `${cell.cycle == null ? "State" : `Cycle ${whole(cell.cycle)}`}, ${age(cell)}`,
      activity(cell),
      readings.filter(Boolean).join(" · "),
    ),
  );
}

function trust({ lower, upper, in_range, basis }, format) {
  if (basis === "fade" && lower === upper) return "as measured";
  return [
    `90 % interval ${format(lower)} to ${format(upper)}`,
    in_range === false && h("div", null, badge("warning", "Out of the model's range")),
  ];
}

function endOfLife({ life, has_clock }) {
  if (life?.remaining == null) return [UNKNOWN, "no forecast"];
  const basis = life.basis === "fade" ? "the measured fade" : "two points";
  if (life.remaining <= 0) return ["Reached", `by ${basis}`];
  const left = `${lifeAmount(life.remaining, life.target)} left`;
  if (life.end_time_s) return [`≈ ${day(life.end_time_s)}`, `${left}, by ${basis}`];
  return [left, `by ${basis}${has_clock ? "" : "; no clock, so no date"}`];
}
