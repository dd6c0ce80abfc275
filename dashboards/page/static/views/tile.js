// A cell on the rig view.

import { h } from "../dom.js";
import { badge } from "../parts/blocks.js";
import { fixed, lifeUnit, percent, rounded, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { activity, age, answer, latestData, outlook, place, sohAge, worstFirst } from "../parts/status.js";
import { linkTo } from "../route.js";

function link(cell, title, ...content) {
  const href = linkTo("cell", { cell: cell.cell_id });
  return h("a.tile", { key: cell.cell_id, href, title, "data-condition": cell.condition }, content);
}

export function tile(cell) {
  const cycle = cell.cycle != null && ` · cycle ${whole(cell.cycle)}`;
  const facts = [place(cell), cell.chemistry, ...Object.values(cell.text_labels)].filter(Boolean).join(" · ");
  const foot = [
    outlook(cell) && h("div", null, outlook(cell)),
    cell.unwatched && remark("unwatched", "Nobody watches it: its source is not running"),
    worstAlert(cell),
    cell.rebuilding && remark("info", "Being worked out again", cell.rebuilding),
    cell.unchecked.length > 0 &&
      cell.activity !== "ended" &&
      !cell.past &&
      remark("stale", `Not checked: ${cell.unchecked.join("; ")}`),
  ];
  return link(
    cell,
    null,
    h(
      "div.tile-head",
      null,
      h("div.line", null, h("h3", { title: cell.cell_id }, cell.cell_id), badge(cell.condition)),
      facts && h("div.note.clip", null, facts),
    ),
    health(cell),
    cell.voltage_v != null &&
      h(
        "div.readings",
        { "data-past": !cell.fresh },
        reading("Voltage", cell.voltage_v, "V", 3),
        reading("Current", cell.current_a, "A"),
        reading("Temperature", cell.temperature_c, "°C", 1),
      ),
    h(
      "div.line.note",
      null,
      h("span.activity", null, cell.fresh && icon(cell.activity), activity(cell), cycle),
      h("span", { title: latestData(cell) }, age(cell)),
    ),
    foot.some(Boolean) && h("div.foot", null, foot),
  );
}

function remark(condition, words, title = words) {
  return h(`div.remark.${condition}`, { title }, words);
}

/** Small enough for a thousand on a wall screen. */
export function compactTile(cell) {
  const title = [
    cell.cell_id,
    place(cell),
    activity(cell),
    age(cell),
    cell.unwatched && "Not watched",
    ...cell.firing.map((alert) => alert.message),
  ];
  return link(
    cell,
    title.filter(Boolean).join("\n"),
    h("h3", null, cell.cell_id),
    h(
      "div.line",
      null,
      h("span.soh", null, cell.soh == null && cell.life ? shortLife(cell.life) : percent(cell.soh, 0)),
      h("span", { role: "img", "aria-label": cell.condition }, icon(cell.condition)),
    ),
  );
}

function shortLife({ value, target }) {
  return [rounded(value), h("span.note", null, `\u00a0${lifeUnit(target).slice(0, 3)}`)];
}

function headline(cell) {
  const { soh, life, capacity_ah } = cell;
  if (soh != null)
    return [percent(soh), `SoH, ${cell.soh_source ?? (soh === cell.soh_measured ? "measured" : "estimated")}`];
  if (life)
    return [rounded(life.value), `${lifeUnit(life.target)} of life${life.lower === life.upper ? "" : ", forecast"}`];
  return capacity_ah == null ? [UNKNOWN, "no SoH yet"] : [scaled(capacity_ah, "Ah"), "capacity"];
}

function health(cell) {
  const [value, meaning] = headline(cell);
  const isEstimate = cell.soh == null ? cell.life : cell.soh !== cell.soh_measured;
  const caveat = isEstimate && cell.in_range === false ? "model out of range" : cell.soh != null && sohAge(cell);
  const share = cell.soh ?? (cell.life?.remaining ?? 0) / (cell.life?.value ?? 1);
  return [
    h(
      "div.health",
      null,
      h("span.soh", null, value),
      h("span.note", null, meaning, caveat && h("div.caveat", null, caveat)),
    ),
    h("div.meter", null, h("span", { style: `width: ${Math.min(100, Math.max(0, 100 * share))}%` })),
  ];
}

/** Without `digits`, the unit takes a prefix. */
function reading(title, value, unit, digits) {
  if (value == null) return h("span.note", { title }, `${UNKNOWN} ${unit}`);
  return h("span", { title }, digits ? fixed(value, digits, unit) : scaled(value, unit));
}

function worstAlert({ firing }) {
  const [alert] = [...firing].sort(worstFirst);
  if (!alert) return null;
  const more = firing.length > 1 && ` (and ${firing.length - 1} more)`;
  return h(
    "div.alert",
    { title: firing.map(({ message }) => message).join("\n") },
    h("span", null, `${sentence(answer(alert) || "fired")}: ${alert.message}`),
    more && h("span", null, more),
  );
}
