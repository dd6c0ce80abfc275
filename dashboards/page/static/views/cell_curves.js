// The parts of the cell view in which the user chooses what to see: figures, curves and sweeps.

import { ageLegend, cycleCurveChart, sweepChart } from "../charts/curves.js";
import { AXIS_WORDS, figureChart } from "../charts/figures.js";
import { h } from "../dom.js";
import { card, nothing, panel, panels } from "../parts/blocks.js";
import { download, entry, labelled, select, switcher } from "../parts/controls.js";
import { count, sentence, whole } from "../parts/format.js";
import { go, linkWith, route } from "../route.js";
import { allCyclesLink } from "./cell_cycles.js";

const MOST_PROBLEMS = 3;

export function figuresCard(cell, view, notes, curves, zoom) {
  if (!view?.series.length) return null;
  const names = view.series.map((series) => series.figure.name);
  const options = view.figures.map((figure) => [figure.name, figure.title]);
  const shown = [...new Set(curves?.curves.map((curve) => curve.cycle))];
  const addCycle = (cycle) =>
    go(linkWith({ cycles: [...new Set([...(route.cycles ? shown : []), cycle])].join(", ") }));
  const one = (series, place) =>
    panel(
      select(`Figure ${place + 1}`, options, names[place], (name) =>
        go(linkWith({ figures: names.with(place, name).join() })),
      ),
      figureChart(series, view, notes, curves?.choice.available ? addCycle : null, zoom),
    );
  const axes = view.axes.map((axis) => [AXIS_WORDS[axis], axis === view.axis, { axis }]);
  return card(
    "Each cycle",
    {
      wide: true,
      note:
        curves?.choice.available > 1 &&
        "Click a point to see that cycle's curves. Drag across a chart for every cycle of a stretch",
      tools: h(
        "div.tools",
        null,
        allCyclesLink(),
        axes.length > 1 && switcher("Axis", axes),
        download("cycles", "Cycles", cell.cell_id),
      ),
    },
    panels(view.series.map(one)),
  );
}

function chooser(name, label, { available, first, last }) {
  const middle = Math.round((first + last) / 2);
  const presets = [
    ["A few", !route[name], { [name]: "" }],
    ["All", route[name] === "all", { [name]: "all" }],
  ];
  return (
    available > 1 && [
      labelled(label, entry(name, "", { placeholder: `${first}, ${middle}-${last}` })),
      switcher(label, presets),
    ]
  );
}

function shownNote(shown, { available, matching, lacking }, noun) {
  const spread = shown < matching ? ", spread evenly over those you chose" : "";
  const words = shown === available ? count(shown, noun) : `${whole(shown)} of ${count(available, noun)}${spread}`;
  return lacking ? `${words}. There is nothing to draw for ${lacking}` : words;
}

function problems(items, nameOf) {
  const troubled = items.filter((item) => item.problem);
  const more = troubled.length > MOST_PROBLEMS && `${whole(troubled.length - MOST_PROBLEMS)} more are left out.`;
  const reasons = troubled.slice(0, MOST_PROBLEMS).map((item) => `${nameOf(item)}: ${item.problem}. `);
  return troubled.length > 0 && h("p.note", null, reasons, more);
}

export function curvePanels(curves) {
  const withDerivatives = curves.some((curve) => curve.dqdv);
  return [
    panels(
      panel("V(Q)", cycleCurveChart(curves, "voltage")),
      withDerivatives && [
        panel("dQ/dV", cycleCurveChart(curves, "dqdv")),
        panel("dV/dQ", cycleCurveChart(curves, "dvdq")),
      ],
    ),
    ageLegend(
      "Cycle",
      curves.map((curve) => curve.cycle),
    ),
    problems(curves, ({ cycle, kind }) => `No derivatives of the ${kind} of cycle ${cycle}`),
  ];
}

export function curvesCard(view) {
  if (!view?.choice.available || (!view.curves.length && !route.cycles)) return null;
  const kinds = new Set(view.curves.map((curve) => curve.kind));
  const half = kinds.has(route.half) ? route.half : "";
  const curves = view.curves.filter((curve) => !half || curve.kind === half);
  const halves = ["", "charge", "discharge"].map((kind) => [sentence(kind || "both"), kind === half, { half: kind }]);
  const smoothings = ["light", "", "strong"].map((level) => [level, `${sentence(level || "usual")} smoothing`]);
  return card(
    "Curves",
    {
      wide: true,
      note: shownNote(new Set(view.curves.map((curve) => curve.cycle)).size, view.choice, "cycle"),
      tools: h(
        "div.tools",
        null,
        chooser("cycles", "Cycles", view.choice),
        kinds.size > 1 && switcher("Half of the cycle", halves),
        select("Smoothing", smoothings, route.smoothing ?? "", (smoothing) => go(linkWith({ smoothing }))),
      ),
    },
    curves.length
      ? curvePanels(curves)
      : nothing(
          `None of those cycles has a curve. The curves go from cycle ${view.choice.first} to ${view.choice.last}.`,
        ),
  );
}

export function sweepPanels(sweeps) {
  return [
    panels(
      panel("Nyquist", sweepChart(sweeps, "nyquist")),
      panel("Bode", sweepChart(sweeps, "bode")),
      panel("Bode, phase", sweepChart(sweeps, "phase")),
      sweeps.some((sweep) => sweep.drt) && panel("DRT", sweepChart(sweeps, "drt")),
    ),
    ageLegend(
      "Sweep",
      sweeps.map((sweep) => sweep.number),
    ),
    problems(sweeps, ({ number }) => `No DRT of sweep ${number}`),
  ];
}

export function sweepsCard(view) {
  if (!view?.choice.available) return null;
  return card(
    "Impedance",
    {
      wide: true,
      note: shownNote(view.sweeps.length, view.choice, "EIS sweep"),
      tools: h("div.tools", null, chooser("sweeps", "Sweeps", view.choice)),
    },
    view.sweeps.length ? sweepPanels(view.sweeps) : nothing(`The sweeps are numbered from 1 to ${view.choice.last}.`),
  );
}
