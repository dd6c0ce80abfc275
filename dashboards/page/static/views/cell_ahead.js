// The part of the cell view that looks ahead: the fade to come, and the chance of the cell's target.

import { aheadChart } from "../charts/outlook.js";
import { card } from "../parts/blocks.js";
import { download } from "../parts/controls.js";
import { percent, sentence, whole } from "../parts/format.js";

/** A forecast is never certain, so it is never shown as 0 or 100 %. */
export function chanceText(chance) {
  if (chance == null || chance === 0 || chance === 1) return percent(chance, 0);
  return chance > 0.99 ? `> ${percent(0.99, 0)}` : chance < 0.01 ? `< ${percent(0.01, 0)}` : percent(chance, 0);
}

export function aheadCard(view) {
  if (!view) return null;
  const { ahead, decision } = view;
  const chance =
    decision.chance != null &&
    `Chance of its target of ${whole(decision.target_life)} ${decision.unit}: ${chanceText(decision.chance)}`;
  return card(
    "Fade ahead",
    {
      wide: true,
      note: [`Expected life: ${ahead.life.text}`, chance, sentence(ahead.life.note)].filter(Boolean).join(". "),
      tools: download("forecasts", "Fade ahead", decision.cell_id),
    },
    aheadChart(ahead, decision.target_life),
  );
}
