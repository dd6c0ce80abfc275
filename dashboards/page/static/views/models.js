// Can I trust the number? The definitions and their live record, and what the pipeline lost or set aside.

import { errorChart } from "../charts/errors.js";
import { h } from "../dom.js";
import { callout, card, cellLink, cellLinks, nothing, stat, stats, table } from "../parts/blocks.js";
import { download } from "../parts/controls.js";
import { count, duration, moment, percent, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { lifeAmount, shownOf } from "../parts/status.js";
import { noticeTable, noticeTotal } from "../parts/tables.js";
import { learningCards } from "./learning.js";

export const title = "Models";
export const requests = () => ({ models: {}, learning: {} });

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

export function draw({ models, learning }, totals) {
  const { definitions, lag, notices, dead_letters: deadLetters } = models;
  const reasons = Object.entries(models.no_prediction).sort((a, b) => b[1].length - a[1].length);
  return [
    stats(
      stat("Definitions in use", whole(definitions.length), `${count(totals.cells, "cell")} in the store`),
      stat("No prediction", whole(sum(reasons, ([, cells]) => cells.length)), "cells that lack one"),
      lagStat(lag),
      stat(
        "Gaps",
        whole(notices.total_by_kind.gap ?? 0),
        `${count(notices.total_by_kind.curve_set_aside ?? 0, "curve")} set aside`,
      ),
      stat("Dead letters", whole(deadLetters.total), "events set aside whole"),
    ),
    h(
      "div.cards",
      null,
      learningCards(learning),
      definitions.map((record) => definitionCard(record, models.recent_cycles)),
      !definitions.length &&
        card(
          "Definitions",
          { wide: true },
          nothing(
            "None is in use yet. Measured values need none, and a life is forecast once a cell's own fade shows a trend.",
          ),
        ),
      reasons.length > 0 && noPredictionCard(reasons),
      deadLetters.total > 0 && deadLetterCard(deadLetters),
      notices.latest.length > 0 &&
        card(
          "Notices",
          {
            wide: true,
            note: shownOf(notices.latest.length, noticeTotal(notices)),
            tools: download("notices", "All"),
          },
          noticeTable(notices.latest, { withCell: true }),
        ),
    ),
  ];
}

function lagStat(lag) {
  if (!lag) return stat("Lag", UNKNOWN, "no live channel with a clock");
  const worst = [`; worst ${duration(lag.worst_s)}, `, cellLink(lag.worst_cell_id)];
  return stat("Lag", duration(lag.median_s), `median of ${count(lag.channels, "live channel")}`, worst);
}

function lifeStat({ percent_of_life, cells, relative_error, inside_interval }) {
  const detail = `${whole(inside_interval)} of ${count(cells, "cell")} inside the interval`;
  return stat(`Live error at ${percent_of_life} % of life`, percent(relative_error), detail);
}

function validatedStat({ model, validated_mae: error, validated_mape: share, training_cells: cells }, amount) {
  const ofCampaign = model.includes("campaign");
  if (!error || (ofCampaign && share == null)) return stat("Validated error", UNKNOWN, "too few cells have finished");
  const where = ofCampaign ? "at earlier moments of the campaign" : `on ${count(cells, "training cell")}`;
  return stat("Validated error", amount(error), `mean absolute, ${where}`, share != null && ` (${percent(share)})`);
}

function definitionCard({ published, scores, life_scores: lifeScores }, recentCycles) {
  const [info] = published;
  const ofCapacity = info.target === "capacity_ah";
  const amount = (value) => (ofCapacity ? scaled(value, "Ah") : lifeAmount(value, info.target));
  const predictions = sum(scores, (score) => score.predictions);
  const outOfRange = sum(scores, (score) => score.out_of_range);
  const compared = sum(scores, (score) => score.compared);
  const tracked = sum(scores, (score) => score.tracked);
  const mean = (field) => sum(scores, (score) => score.compared * (score[field] ?? 0)) / compared;
  const scope = published.map(({ rig, chemistry }) => [rig, chemistry].filter(Boolean).join(", ") || "every cell");
  const fact = (name, ...value) => h("div", null, h("dt", null, name), h("dd", null, value));
  const withError = scores.filter((score) => score.compared);
  return card(
    info.recipe,
    {
      key: info.definition,
      wide: true,
      note: `Live figures are over the latest ${recentCycles} predictions of each of ${count(scores.length, "cell")}`,
      tools: download("predictions", "All predictions"),
    },
    h(
      "dl.facts",
      null,
      fact("Definition", h("code", null, info.definition)),
      fact("Input", info.points),
      fact("Model", info.model),
      info.end_of_life != null && fact("Life ends at", `${percent(info.end_of_life, 0)} SoH`),
      fact("Applies to", scope.join("; ")),
    ),
    stats(
      validatedStat(info, amount),
      lifeScores.map(lifeStat),
      tracked > 0 &&
        stat(
          "Live error when tracked",
          amount(sum(scores, (score) => score.tracked * (score.tracked_mae_ah ?? 0)) / tracked),
          "corrected by each cell's own checks",
        ),
      compared
        ? stat("Live error", amount(mean("mae_ah")), `mean absolute, bias ${amount(mean("bias_ah"))}`)
        : !lifeScores.length &&
            stat(
              "Live error",
              UNKNOWN,
              ofCapacity ? "no measured capacity to compare with" : "known once a new cell reaches its end of life",
            ),
      ofCapacity &&
        stat(
          "Inside the 90 % interval",
          percent(compared ? sum(scores, (score) => score.inside_interval) / compared : null, 0),
          `of ${count(compared, "measurement")}`,
        ),
      stat(
        "Out of range",
        percent(predictions ? outOfRange / predictions : null, 0),
        `${whole(outOfRange)} of ${count(predictions, "prediction")}`,
      ),
    ),
    compared > 0 &&
      mean("mae_ah") > 2 * info.validated_mae &&
      callout(
        "warning",
        "The live error is more than twice the validated one. Trust the measured values over these estimates.",
      ),
    withError.length > 0 && errorChart(withError, info.validated_mae),
  );
}

function noPredictionCard(reasons) {
  const columns = [
    ["Why", ([reason]) => sentence(reason), "prose"],
    ["Cells", ([, cells]) => whole(cells.length), "number"],
    ["Which", ([, cells]) => cellLinks(cells), "prose.links"],
  ];
  return card(
    "Cells lacking a prediction",
    { wide: true, tools: download("statuses", "All cells") },
    table(columns, reasons),
  );
}

function deadLetterCard({ latest, total }) {
  const columns = [
    ["When", (letter) => moment(letter.time_s, letter.time_s > 0), "aside"],
    ["Cell", (letter) => letter.cell_id || UNKNOWN],
    ["From", (letter) => letter.origin || UNKNOWN],
    ["Why", (letter) => letter.reason, "prose"],
    ["Begins", (letter) => h("code", { title: count(letter.size_bytes, "byte") }, letter.excerpt), "prose"],
  ];
  const note = [shownOf(latest.length, total), "“rigwatch dead-letters” lists them and sends them again"];
  return card("Dead letters", { wide: true, note: note.filter(Boolean).join(". ") }, table(columns, latest));
}
