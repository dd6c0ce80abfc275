// A definition's live error, cell by cell, so that a batch that ages differently stands out.

import { go, linkTo } from "../route.js";
import { axis, chart, colour, plain } from "./chart.js";

const MOST_CELLS = 24;

export function errorChart(scores, validatedMaeAh) {
  const worst = [...scores].sort((a, b) => b.mae_ah - a.mae_ah).slice(0, MOST_CELLS);
  const [scale, unit] = Math.max(worst[0].mae_ah, validatedMaeAh) < 1e-3 ? [1e6, "µAh"] : [1e3, "mAh"];
  const validated = scale * validatedMaeAh;
  const places = worst.map((_, place) => place);
  const shortened = (cellId) => plain(cellId.length > 18 ? `…${cellId.slice(-17)}` : cellId);
  return chart({
    label: "Live error by cell",
    size: "short",
    traces: [
      {
        type: "bar",
        x: places,
        y: worst.map((score) => scale * score.mae_ah),
        hovertext: worst.map((score) => plain(score.cell_id)),
        hovertemplate: `%{hovertext}: %{y:.3~g} ${unit}<extra></extra>`,
        marker: { color: colour("estimated"), cornerradius: 3 },
        width: Math.min(0.6, worst.length / 16),
      },
    ],
    layout: {
      xaxis: axis("", {
        tickvals: places,
        ticktext: worst.map((score) => shortened(score.cell_id)),
        showgrid: false,
        fixedrange: true,
      }),
      yaxis: axis(`Error / ${unit}`, { fixedrange: true }),
      shapes: [
        {
          type: "line",
          xref: "paper",
          x0: 0,
          x1: 1,
          y0: validated,
          y1: validated,
          line: { color: colour("text"), width: 1.5, dash: "dash" },
        },
      ],
    },
    legend: [
      ["bar", "estimated", scores.length > MOST_CELLS ? `Live error of the worst ${MOST_CELLS} cells` : "Live error"],
      ["dash-line", "text", "Validated error"],
    ],
    events: { plotly_click: ({ points }) => go(linkTo("cell", { cell: worst[points[0].x].cell_id })) },
  });
}
