// The top of the cell view: which cell, what is wrong with it, and its latest numbers.

import { alertButtons, cellButtons, unsilenceButton } from "../actions/buttons.js";
import { h } from "../dom.js";
import { badge, callout, labelTags, stat, stats, tag } from "../parts/blocks.js";
import { fileLinks, select } from "../parts/controls.js";
import { day, duration, fixed, moment, percent, rounded, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { activity, age, answer, latestData, lifeAmount, place, sohAge, worstFirst } from "../parts/status.js";
import { go, linkTo, linkWith } from "../route.js";

const CLOCK_DOUBT_S = 1800;

export function cellHead(cell, view) {
  return [heading(cell, view.cell_ids), callouts(cell, view), headlines(cell, view)];
}

/** What was chosen for the charts holds for the next cell too. */
export function picker(cellIds, chosen = "") {
  const link = (cellId) => linkWith({ cell: cellId, to: "", page: "" });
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
  const facts = [
    place(cell),
    cell.chemistry,
    cell.nominal_capacity_ah && `${scaled(cell.nominal_capacity_ah, "Ah")} nominal`,
    cell.active_mass_mg && `${rounded(cell.active_mass_mg)} mg`,
    cell.area_cm2 && `${rounded(cell.area_cm2)} cm²`,
    latestData(cell),
  ];
  return h(
    "div.heading",
    null,
    h(
      "div",
      null,
      h("h1", null, h("span", null, cell.cell_id), badge(cell.condition)),
      h("p.note", null, facts.filter(Boolean).join(" · "), labelTags(cell.labels)),
    ),
    h("div.tools", null, cellButtons(cell), fileLinks({ cell: cell.cell_id }), picker(cellIds, cell.cell_id)),
  );
}

function callouts(cell, { history, can_rebuild }) {
  const remark = (condition, title, ...words) => callout(condition, h("strong", null, `${title}: `), words);
  const withButtons = (item, buttons) => ({ ...item, children: [...item.children, ...(buttons ? [buttons] : [])] });
  const firing = (alert) => {
    const fired = history.alerts.alerts.find(({ rule, state }) => rule === alert.rule && state === "firing");
    const title = `${sentence(alert.severity)}${fired ? ` at cycle ${whole(fired.cycle)}` : ""}`;
    const item = remark(alert.severity, title, sentence(alert.message), tag(answer(alert)));
    return withButtons(item, alertButtons(cell.cell_id, alert));
  };
  const silence = ({ rule, until_unix_time_s: untilS }) => {
    const words = `Nobody is notified of ${rule || "any rule"}${untilS ? ` until ${moment(untilS, true)}` : ""}`;
    return withButtons(remark("waiting", "Silenced", words), unsilenceButton(cell.cell_id, rule));
  };
  const isLate = cell.condition === "stale" && !cell.old && cell.age_s - cell.quiet_s > CLOCK_DOUBT_S;
  const items = [
    cell.unwatched && remark("unwatched", "Not watched", "Its source is not running, so no new alarm can fire"),
    cell.rebuilding &&
      remark(
        "info",
        "Being worked out again",
        `${sentence(cell.rebuilding)}. Until that is done, you see the earlier results`,
      ),
    ...[...cell.firing].sort(worstFirst).map(firing),
    ...history.doubts.map(({ message, cycles }) =>
      remark("warning", `Doubted from cycle ${whole(cycles[0])}`, sentence(message)),
    ),
    cell.life_doubt &&
      !cell.firing.some(({ rule }) => rule === "doubt") &&
      remark("warning", "Life in doubt", sentence(cell.life_doubt)),
    isLate &&
      remark(
        "stale",
        "Late data",
        `It was ${duration(cell.age_s - cell.quiet_s)} old when it arrived. If the test is running, check the cycler's clock and time zone`,
      ),
    ...(cell.activity === "ended" ? [] : cell.unchecked).map((reason) =>
      remark("stale", "Not checked", sentence(reason)),
    ),
    ...cell.silences.filter(({ until_unix_time_s: untilS }) => !(untilS < Date.now() / 1000)).map(silence),
    !can_rebuild &&
      remark(
        "waiting",
        "Not all archived",
        "Part of this cell's data is not in the archive, so edits cannot change its past results",
      ),
  ].filter(Boolean);
  return items.length > 0 && h("div.callouts", null, items);
}

function headlines(cell, view) {
  const { health_as, last_measured, estimated, estimate, knee } = view.history;
  const ofCapacity = health_as === "capacity_ah" && estimated.length > 0;
  const [name, amount] = ofCapacity ? ["capacity", (value) => scaled(value, "Ah")] : ["SoH", percent];
  const lastMeasured = health_as === "soh" || ofCapacity ? last_measured : null;
  const { life } = cell;
  const readings = [
    cell.voltage_v != null && fixed(cell.voltage_v, 3, "V"),
    cell.current_a != null && scaled(cell.current_a, "A"),
    cell.temperature_c != null && fixed(cell.temperature_c, 1, "°C"),
  ];
  const since = cell.soh_source === "measured" && !cell.soh_checkup && sohAge(cell);
  return stats(
    stat(
      `Measured ${name}`,
      amount(lastMeasured?.value),
      lastMeasured ? `${lastMeasured.where}${since ? `, ${since}` : ""}` : "no full discharge yet",
    ),
    cell.capacity_ah != null &&
      !ofCapacity &&
      stat("Capacity", scaled(cell.capacity_ah, "Ah"), cell.soh_checkup ? "latest check-up" : "latest full discharge"),
    estimate &&
      stat(
        `${estimate.is_tracked ? "Tracked" : "Estimated"} ${name}, cycle ${whole(estimate.point.cycle)}`,
        amount(estimate.point.value),
        trust(estimate.point, amount),
      ),
    knee && stat("Knee", `Cycle ${whole(knee.cycle)}`, kneeWords(knee)),
    lifeStat(view),
    life?.remaining > 0 &&
      view.life.life_is === "forecast" &&
      cell.activity !== "ended" &&
      stat("End of life", ...endOfLife(cell)),
    stat(
      `${cell.cycle == null ? "State" : `Cycle ${whole(cell.cycle)}`}, ${age(cell)}`,
      activity(cell),
      readings.filter(Boolean).join(" · "),
    ),
  );
}

function kneeWords({ slope_before_ah, slope_after_ah }) {
  const ratio = slope_after_ah / slope_before_ah;
  return slope_before_ah < 0 && ratio < 100 ? `fade is ${ratio.toFixed(1)} times as fast since` : "the fade began here";
}

function lifeStat({ life, life_detail }) {
  const [value, ...rest] = life.text.split(/ (?=\(|to \S+ %$)/);
  if (life.text) return stat("Life", value, h("div", null, rest.join(" ")), life_detail);
  return stat("Life", UNKNOWN, h("a", { href: linkTo("models") }, life_detail));
}

function trust({ lower, upper, in_range }, format) {
  return [
    `90 % interval ${format(lower)} to ${format(upper)}`,
    in_range === false && h("div", null, badge("warning", "Out of the model's range")),
  ];
}

function endOfLife({ life, has_clock, fresh }) {
  const basis = life.basis === "fade" ? "the measured fade" : "two points";
  const left = `${lifeAmount(life.remaining, life.target)} left`;
  if (life.end_time_s && fresh) return [`≈ ${day(life.end_time_s)}`, `${left}, by ${basis}`];
  return [left, `by ${basis}${has_clock ? "" : "; no clock, so no date"}`];
}
