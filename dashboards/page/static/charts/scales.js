// Ranges, units and colours that suit the data.

import { colour } from "./chart.js";

const AGE_STOPS = 5;
const TAKES_PREFIX = /^(Ah|Wh|A|Ω)(\/V)?$/;

const sorted = (values) => values.filter((value) => value != null).sort((a, b) => a - b);
const quantile = (ordered, share) => ordered[Math.round(share * (ordered.length - 1))];
export const median = (values) => quantile(sorted(values), 0.5);

/** The range of `kept` with a margin, if the rest of `all` would squash it into less than half of the chart. */
export function rangeFor(kept, all) {
  const [inner, outer] = [sorted(kept), sorted(all)];
  const span = inner.at(-1) - inner[0] || 0.1 * Math.abs(inner[0]);
  if (!span || outer.at(-1) - outer[0] <= 2 * span) return undefined;
  return [inner[0] - 0.08 * span, inner.at(-1) + 0.08 * span];
}

/** The range without the few values that lie far from all others, and how many those are. */
export function usualRange(values, share = 0.04) {
  const ordered = sorted(values);
  const [low, high] = [quantile(ordered, share), quantile(ordered, 1 - share)];
  const reach = 1.5 * (high - low);
  const range =
    reach > 0
      ? rangeFor(
          ordered.filter((value) => value >= low - reach && value <= high + reach),
          ordered,
        )
      : undefined;
  return { range, outside: range ? ordered.filter((value) => value < range[0] || value > range[1]).length : 0 };
}

/** The factor and the unit in which these values read best, such as [1000, "mAh"]. */
export function prefixed(unit, values) {
  const size = quantile(sorted(values.map((value) => (value == null ? null : Math.abs(value)))), 0.9);
  if (!TAKES_PREFIX.test(unit) || !size || size >= 0.5) return [1, unit];
  return size >= 0.5e-3 ? [1e3, `m${unit}`] : [1e6, `µ${unit}`];
}

export const times = (factor, values) => values.map((value) => (value == null ? null : factor * value));
export const titled = (name, unit) => (unit ? `${name} / ${unit}` : name);

/** From 0, the youngest, to 1, the oldest. */
export function ageColour(share) {
  const place = Math.min(AGE_STOPS - 1.001, share * (AGE_STOPS - 1));
  const [from, to] = [0, 1].map((step) => colour(`age-${Math.floor(place) + step}`));
  const part = (hex, start) => Number.parseInt(hex.slice(start, start + 2), 16);
  const mixed = [1, 3, 5].map((start) => part(from, start) + (place % 1) * (part(to, start) - part(from, start)));
  return `#${mixed.map((value) => Math.round(value).toString(16).padStart(2, "0")).join("")}`;
}

// plotly.js knows no time zones, so it gets local time as text.
export function localText(timeS) {
  const date = new Date(1000 * timeS);
  return new Date(date.getTime() - 60000 * date.getTimezoneOffset()).toISOString().slice(0, -1);
}
