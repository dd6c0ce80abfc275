import { h } from "../dom.js";
import { badge } from "../parts/blocks.js";
import { fixed, percent, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { activity, age, answer, latestData, outlook, place, sohSource, worstFirst } from "../parts/status.js";
import { linkTo } from "../route.js";

function link(cell, title, ...content) {
  const href = linkTo("cell", { cell: cell.cell_id });
  return h("a.tile", { key: cell.cell_id, href, title, "data-condition": cell.condition }, content);
}

export function tile(cell) {
  return link(
    cell,
    null,
    h("div.line", null, h("h3", { title: cell.cell_id }, cell.cell_id), badge(cell.condition)),
    h("div.note.clip", null, [place(cell), cell.chemistry].filter(Boolean).join(" · ") || "Rig not known"),
    h(
      "div.health",
      null,
      h("span.soh", null, percent(cell.soh)),
      h(
        "span.note",
        null,
        cell.soh != null && "SoH, ",
        sohSource(cell),
        cell.in_range === false && " · model out of range",
      ),
    ),
    h("div.meter", null, h("span", { style: `width: ${Math.min(100, Math.max(0, 100 * cell.soh || 0))}%` })),
    h(
      "div.readings",
      null,
      h("span", { title: "Voltage" }, cell.voltage_v == null ? `${UNKNOWN} V` : fixed(cell.voltage_v, 3, "V")),
      h("span", { title: "Current" }, cell.current_a == null ? `${UNKNOWN} A` : scaled(cell.current_a, "A")),
      h(
        "span",
        { title: "Temperature" },
        cell.temperature_c == null ? `${UNKNOWN} °C` : fixed(cell.temperature_c, 1, "°C"),
      ),
    ),
    h(
      "div.line.note",
      null,
      h(
        "span.activity",
        null,
        icon(cell.activity),
        activity(cell),
        cell.cycle != null && ` · cycle ${whole(cell.cycle)}`,
      ),
      h("span.age", { title: latestData(cell) }, age(cell)),
    ),
    h("div.foot", null, h("div.clip", null, outlook(cell) || sentence(cell.no_prediction)), worstAlert(cell)),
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

function worstAlert({ firing }) {
  const [alert] = [...firing].sort(worstFirst);
  if (!alert) return null;
  const more = firing.length > 1 && `+${firing.length - 1}`;
  return h(
    "div.line.alert",
    { title: firing.map(({ message }) => message).join("\n") },
    h("span.clip", null, answer(alert) && `(${answer(alert)}) `, sentence(alert.message)),
    more && h("span", null, more),
  );
}
