// The charts of a report, drawn from the data in its own file.

import { figureChart } from "./charts/figures.js";
import { courseChart, isCrowded, livesChart, valueChart } from "./charts/groups.js";
import { healthChart } from "./charts/history.js";
import { render } from "./dom.js";
import { card, panel, panels } from "./parts/blocks.js";
import { curvePanels, sweepPanels } from "./views/cell_curves.js";

const PAPER_WIDTH_PX = 700;
const { comparison, sections } = JSON.parse(document.getElementById("data").textContent);

function comparisonCards(view) {
  const some = (test) => view.groups.some(test);
  const wide = isCrowded(view);
  return [
    some((group) => group.band) && card(`${view.figure.title} by ${view.by}`, { wide: true }, courseChart(view)),
    some((group) => group.spread) && card(`${view.figure.title} ${view.where}`, { wide }, valueChart(view)),
    some((group) => group.median_life) && card("Life", { wide }, livesChart(view)),
  ];
}

function cellCards({ tile, life, history, figures, curves, sweeps, notes }) {
  const wide = (title, ...content) => card(title, { wide: true }, content);
  const figure = (series) => panel(series.figure.title, figureChart(series, figures, notes));
  return [
    history.measured.total + history.estimated.length > 0 &&
      wide(
        history.health_as === "soh" ? "State of health" : "Capacity",
        healthChart(history, tile.status.soh_checkup ? null : life, [], notes),
      ),
    figures.series.length > 0 && wide("Each cycle", panels(figures.series.map(figure))),
    curves.curves.length > 0 && wide("Curves", curvePanels(curves.curves)),
    sweeps.sweeps.length > 0 && wide("Impedance", sweepPanels(sweeps.sweeps)),
  ];
}

if (comparison) render(document.getElementById("comparison"), comparisonCards(comparison));
for (const place of document.querySelectorAll("[data-section]"))
  render(place, cellCards(sections[place.getAttribute("data-section")]));

const main = document.querySelector("main");
function notePaperScale() {
  if (matchMedia("print").matches) return;
  main.style.setProperty("--drawn-width", `${main.offsetWidth}px`);
  main.style.setProperty("--paper-zoom", String(Math.min(1, PAPER_WIDTH_PX / main.offsetWidth)));
}
notePaperScale();
addEventListener("resize", notePaperScale);
