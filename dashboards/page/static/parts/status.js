// A cell's status in words, the same in every view.

import { count, day, duration, lifeUnit, moment, rounded, whole } from "./format.js";

// The server leaves out every field that has its default.
const DEFAULTS = {
  rig: "",
  channel: "",
  chemistry: "",
  activity: "unknown",
  no_prediction: "",
  firing: [],
  unchecked: [],
  silences: [],
};
const ACTIVITY_WORDS = { charge: "Charging", discharge: "Discharging", rest: "Resting", ended: "Ended" };
const CLOCK_TOLERANCE_S = 120;

export function cellOf({ status, ...judgement }) {
  const labels = { ...status.labels, ...status.covariates }; // a column of numbers groups cells as well as one of text
  return { ...DEFAULTS, ...status, ...judgement, labels, text_labels: status.labels ?? {} };
}

export function activity(cell) {
  if (!cell.fresh && cell.activity !== "ended" && cell.activity in ACTIVITY_WORDS)
    return `Was ${ACTIVITY_WORDS[cell.activity].toLowerCase()}`;
  return ACTIVITY_WORDS[cell.activity] ?? (cell.condition === "waiting" ? "Registered" : "No samples");
}

export function place(cell) {
  return [cell.rig, cell.channel && `ch ${cell.channel}`].filter(Boolean).join(" · ");
}

export function age(cell) {
  if (cell.condition === "waiting") return "no data";
  if (cell.replayed && !cell.old) return "replayed";
  if (cell.age_s == null) return `updated ${duration(cell.quiet_s)} ago`;
  return cell.age_s < -CLOCK_TOLERANCE_S ? `${duration(-cell.age_s)} ahead` : `${duration(cell.age_s)} ago`;
}

/** How far the SoH lies behind the cell's latest data, if that is more than the cycle under way. */
export function sohAge({ cycle, time_s, has_clock, soh_cycle, soh_time_s }) {
  if (soh_cycle == null) return "";
  const days = has_clock && time_s - soh_time_s > 2 * 86400 && duration(time_s - soh_time_s);
  const cycles = cycle - soh_cycle > 1 && count(cycle - soh_cycle, "cycle");
  return cycles || days ? `${cycles || days} old` : "";
}

export function latestData(cell) {
  return cell.condition === "waiting"
    ? "No data yet"
    : cell.has_clock
      ? `Latest data ${moment(cell.time_s, true)}`
      : "No clock";
}

export function lifeAmount(value, target) {
  const unit = lifeUnit(target);
  return unit === "cycles" ? count(Math.round(value), "cycle") : `${rounded(value)} ${unit}`;
}

export function outlook({ life, life_doubt, activity, fresh }) {
  if (!life) return life_doubt ? "Life forecast in doubt" : "";
  if (life.lower === life.upper && life.basis === "fade") return `Life ended at ${lifeAmount(life.value, life.target)}`;
  if (life.remaining == null || activity === "ended") return `Life ≈ ${lifeAmount(life.value, life.target)}`;
  if (life.remaining <= 0) return "At its end of life";
  return `≈ ${lifeAmount(life.remaining, life.target)} left${life.end_time_s && fresh ? ` · ${day(life.end_time_s)}` : ""}`;
}

const SEVERITIES = ["critical", "warning", "info"];
const isAnswered = (alert) => Number(Boolean(alert.acknowledged || alert.silenced));

export function worstFirst(one, other) {
  return SEVERITIES.indexOf(one.severity) - SEVERITIES.indexOf(other.severity) || isAnswered(one) - isAnswered(other);
}

export function answer(alert) {
  return [alert.acknowledged && "acknowledged", alert.silenced && "silenced"].filter(Boolean).join(", ");
}

export function shownOf(shown, total) {
  return shown < total ? `The latest ${whole(shown)} of ${whole(total)}` : "";
}
