import { h } from "../dom.js";
import { badge } from "../parts/blocks.js";
import { fixed, lifeUnit, percent, rounded, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { activity, age, answer, latestData, outlook, place, worstFirst } from "../parts/status.js";
import { linkTo } from "../route.js";

function link(cell, title, ...content) {
  const href = linkTo("cell", { cell: cell.cell_id });
  return h("a.tile", { key: cell.cell_id, href, title, "data-condition": cell.condition }, content);
}

export function tile(cell) {
  const cycle = cell.cycle != null && ` · cycle ${whole(cell.cycle)}`;
  return link(
    cell,
    null,
    h("div.line", null, h("h3", { title: cell.cell_id }, cell.cell_id), badge(cell.condition)),
    h("div.note.clip", null, [place(cell), cell.chemistry].filter(Boolean).join(" · ")),
    health(cell),
    h(
      "div.readings",
      null,
      reading("Voltage", cell.voltage_v, "V", 3),
      reading("Current", cell.current_a, "A"),
      reading("Temperature", cell.temperature_c, "°C", 1),
    ),
    h(
      "div.line.note",
      null,
      h("span.activity", null, icon(cell.activity), activity(cell), cycle),
      h("span", { title: latestData(cell) }, age(cell)),
    ),
    h("div.foot", null, h("div.clip", null, outlook(cell) || cell.no_prediction), worstAlert(cell)),
  );
}

/** Small enough for a thousand on a wall screen. */
export function compactTile(cell) {
  const title = [cell.cell_id, place(cell), activity(cell), age(cell), ...cell.firing.map((alert) => alert.message)];
  return link(
    cell,
    title.filter(Boolean).join("\n"),
    h("h3", null, cell.cell_id),
    h(
      "div.line",
      null,
      h("span.soh", null, percent(cell.soh, 0)),
      h("span", { role: "img", "aria-label": cell.condition }, icon(cell.condition)),
    ),
  );
}

function health(cell) {
  const source = cell.soh === cell.soh_measured ? "measured" : "estimated";
  const [value, meaning] =
    cell.soh == null && cell.life
      ? [rounded(cell.life.value), `${lifeUnit(cell.life.target)} of life, forecast`]
      : [percent(cell.soh), cell.soh == null ? "no SoH yet" : `SoH, ${source}`];
  const doubt = cell.in_range === false && h("div", null, "model out of range");
  return [
    h("div.health", null, h("span.soh", null, value), h("span.note", null, meaning, doubt)),
    h("div.meter", null, h("span", { style: `width: ${Math.min(100, Math.max(0, 100 * (cell.soh ?? 0)))}%` })),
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
  const more = firing.length > 1 && `+${firing.length - 1}`;
  return h(
    "div.line.alert",
    { title: firing.map(({ message }) => message).join("\n") },
    h("span.clip", null, `${sentence(answer(alert) || "fired")}: ${alert.message}`),
    more && h("span", null, more),
  );
}
