// Numbers and times as text. What is not known is a dash, never a zero.

export const UNKNOWN = "–";
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", year: "numeric" });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const MINUTE = new Intl.DateTimeFormat("en-GB", { timeStyle: "short" });
const LAST_DATE_S = 1e11;

const known =
  (format) =>
  (value, ...rest) =>
    value == null ? UNKNOWN : format(value, ...rest);
const minus = (text) => text.replace("-", "−");

export const whole = known((value) => minus(WHOLE.format(value)));
export const fixed = known((value, digits, unit) => `${minus(value.toFixed(digits))}\u00a0${unit}`);
export const percent = known((fraction, digits = 1) => fixed(100 * fraction, digits, "%"));
export const day = known((timeS) => (Math.abs(timeS) < LAST_DATE_S ? DAY.format(1000 * timeS) : UNKNOWN));
export const clock = (date) => CLOCK.format(date);

/** Three significant digits, or all of the whole ones. */
export const rounded = known((value) => (Math.abs(value) >= 100 ? whole(value) : minus(value.toPrecision(3))));

export const precise = known((value, digits = 4) =>
  Math.abs(value) >= 10 ** (digits - 1) ? whole(value) : minus(value.toPrecision(digits)),
);

/** A mean to as many decimals as show two digits of its standard deviation. */
export function withSpread(mean, sd) {
  if (!sd) return precise(mean);
  const decimals = Math.min(8, Math.max(0, 1 - Math.floor(Math.log10(sd))));
  return `${minus(mean.toFixed(decimals))} ± ${sd.toFixed(decimals)}`;
}

/** With the prefix that suits it, since a half cell draws microamperes and a pack cell hundreds of amperes. */
export const scaled = known((value, unit) => {
  const size = Math.abs(value);
  if (size < 1e-10) return `0\u00a0${unit}`;
  const [factor, prefix] = size < 0.9995e-3 ? [1e6, "µ"] : size < 0.9995 ? [1e3, "m"] : [1, ""];
  return `${rounded(value * factor)}\u00a0${prefix}${unit}`;
});

export const duration = known((seconds) => {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))}\u00a0s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)}\u00a0min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)}\u00a0h`;
  if (seconds < 730 * 86400) return `${Math.round(seconds / 86400)}\u00a0days`;
  return `${Math.round(seconds / (365.25 * 86400))}\u00a0years`;
});

/** Data without a clock has only a test time, or an hour for each cycle, and neither is a date. */
export function moment(timeS, hasClock) {
  return hasClock ? `${day(timeS)}, ${MINUTE.format(1000 * timeS)}` : UNKNOWN;
}

export function count(number, noun, plural = `${noun}s`) {
  return `${whole(number)} ${number === 1 ? noun : plural}`;
}

export function lifeUnit(target) {
  return target
    .replace(/^life_/, "")
    .replaceAll("_", " ")
    .replace(/\bah\b/, "Ah")
    .replace("rpts", "RPTs");
}

/** With a capital, unless it begins with a name such as that of a file or a rule. */
export function sentence(text) {
  return /^(rigwatch|\S*[_.@/\\]\S)/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1);
}
