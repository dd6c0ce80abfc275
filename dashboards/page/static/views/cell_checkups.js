// The parts of the cell view for an ageing study: check-ups, their curves, degradation modes, and a rate test.

import {
  AGES,
  againstAge,
  fitChart,
  MODES,
  modesChart,
  pulseChart,
  rateChart,
  slowCurveChart,
} from "../charts/checkups.js";
import { ageLegend } from "../charts/curves.js";
import { prefixed } from "../charts/scales.js";
import { h } from "../dom.js";
import { card, panel, panels, table } from "../parts/blocks.js";
import { download, select, switcher } from "../parts/controls.js";
import { count, fixed, percent, precise, scaled, sentence, UNKNOWN, whole } from "../parts/format.js";
import { go, linkWith, route } from "../route.js";

export function checkupCards(cell, view) {
  if (!view) return null;
  const { checkups } = view;
  const ages = Object.keys(AGES).filter((age) => checkups.some(AGES[age][1]));
  // A shelf cell passes charge only in its check-ups.
  const offered = ages.filter((age) => age !== "efc" || ages.includes("cycles"));
  const age = offered.includes(route.age) ? route.age : offered[0];
  const tools = switcher(
    "Age",
    offered.map((one) => [AGES[one][0], one === age, { age: one }]),
  );
  return [
    checkups.length > 0 && checkupsCard(cell, view, age, checkups.length > 1 && tools),
    curvesCard(cell, view),
    modesCard(cell, view, age),
    ratesCard(cell, view.rates),
  ];
}

function cRate(rate) {
  if (rate == null) return UNKNOWN;
  return rate < 0.55 ? `C/${Number((1 / rate).toPrecision(2))}` : `${Number(rate.toPrecision(2))}C`;
}

/** A column of one quantity, all in the unit that suits it. */
function quantity(heading, rows, field, unit) {
  const [factor, shown] = prefixed(
    unit,
    rows.map((row) => row[field]),
  );
  return [`${heading} / ${shown}`, (row) => precise(row[field] == null ? null : factor * row[field]), "number"];
}

function standing(cell, { checkups, ageing_c_rate }) {
  const basis = checkups.find((one) => one.checkup === cell.soh_checkup);
  if (!basis) return "SoH rests on check-ups once two have measured a capacity alike, or one with pulses is over";
  const at = (rate) => (rate == null ? "" : ` at ${cRate(rate)}`);
  const words = `The cell gave ${percent(basis.soh)}${at(basis.c_rate)} in check-up ${basis.checkup}`;
  if (cell.cycle_soh == null) return words;
  return `${words}, and ${percent(cell.cycle_soh)}${at(ageing_c_rate)} in its latest ageing cycle`;
}

function checkupsCard(cell, view, age, ageSwitcher) {
  const { checkups, pulses } = view;
  const numbers = pulses.map((one) => one.checkup);
  const has = (field) => checkups.filter((one) => one[field] != null).length > 1;
  const read = checkups.find((one) => one.resistance_ohm != null);
  const how = read && `Resistance at ${read.resistance_time_s} s and ${percent(read.resistance_soc, 0)} SoC`;
  const sweepLines = [
    ["ohmic_ohm", "Ohmic", "estimated"],
    ["polarisation_ohm", "Polarisation", "warning"],
  ];
  const cycles = ({ first_cycle: first, last_cycle: last }) =>
    first === last ? `cycle ${first}` : `cycles ${first} to ${last}`;
  const taken = (one) => [
    `${sentence(one.found_by)}: ${cycles(one)}${one.pulses ? `, ${count(one.pulses, "pulse")}` : ""}`,
    one.rates?.length > 1 &&
      h(
        "div.note",
        null,
        one.rates.map((rate) => `${scaled(rate.capacity_ah, "Ah")} at ${cRate(rate.c_rate)}`).join(", "),
      ),
    one.note && h("div.note", null, sentence(one.note)),
  ];
  const columns = [
    ["Check-up", (one) => whole(one.checkup), "number"],
    ["Day", (one) => (one.day == null ? UNKNOWN : one.day.toFixed(1)), "number"],
    ["Ageing cycles", (one) => whole(one.cycles_before), "number"],
    quantity("Capacity", checkups, "capacity_ah", "Ah"),
    ["Rate", (one) => cRate(one.c_rate), "number"],
    quantity("Energy", checkups, "energy_wh", "Wh"),
    ["SoH", (one) => percent(one.soh), "number"],
    quantity("Resistance", checkups, "resistance_ohm", "Ω"),
    quantity("Ohmic", checkups, "ohmic_ohm", "Ω"),
    quantity("Polarisation", checkups, "polarisation_ohm", "Ω"),
    ["Temperature", (one) => fixed(one.temperature_c, 1, "°C"), "number"],
    ["What was taken as the check-up", taken, "prose"],
  ];
  const charts = [
    has("soh") && panel("State of health", againstAge(checkups, age, "SoH", "%", [["soh", "SoH", "measured"]])),
    has("resistance_ohm") &&
      panel(how, againstAge(checkups, age, "Resistance", "Ω", [["resistance_ohm", "Resistance", "measured"]])),
    has("ohmic_ohm") && panel("From EIS", againstAge(checkups, age, "Impedance", "Ω", sweepLines)),
    pulses.length > 1 &&
      panel("Discharge pulses", pulseChart(pulses, pulses[0].time_s, numbers), ageLegend("Check-up", numbers)),
  ].filter(Boolean);
  const links = [
    download("checkups", "Check-ups", cell.cell_id),
    checkups.some((one) => one.pulses) && download("pulses", "Pulses", cell.cell_id),
  ];
  return card(
    "Check-ups",
    { wide: true, note: standing(cell, view), tools: h("div.tools", null, ageSwitcher, links) },
    charts.length > 0 && panels(charts),
    table(columns, checkups),
  );
}

function curvesCard(cell, { curves, fits }) {
  if (!curves.length) return null;
  const numbers = curves.map((one) => one.checkup);
  return card(
    "Curves of the check-ups",
    {
      wide: true,
      note: `The slowest ${curves[0].direction} of ${count(curves.length, "check-up")}`,
      tools: download("dqdv", "dQ/dV and dV/dQ", cell.cell_id),
    },
    panels([
      panel("V(Q)", slowCurveChart(curves, "voltage", numbers)),
      panel("dQ/dV", slowCurveChart(curves, "dqdv", numbers)),
      panel("dV/dQ", slowCurveChart(curves, "dvdq", numbers)),
    ]),
    ageLegend("Check-up", numbers),
    curves.length > 1 &&
      !fits &&
      h("p.note", null, "For degradation modes, give the electrodes' curves: ", h("code", null, MODES_COMMAND)),
  );
}

const MODES_COMMAND = "rigwatch modes --store FILE --positive CSV --negative CSV";

function modesCard(cell, { checkups, fits }, age) {
  if (!fits?.length) return null;
  const fit = fits.find(({ modes }) => String(modes.checkup) === route.fit) ?? fits.at(-1);
  const options = fits.map(({ modes }) => [String(modes.checkup), `Fit of check-up ${modes.checkup}`]);
  const loss = (field) => (row) =>
    row[field] == null
      ? "Not determined"
      : `${percent(row[field])} ± ${(100 * row[`${field}_uncertainty`]).toFixed(1)}`;
  const columns = [
    ["Check-up", (row) => whole(row.checkup), "number"],
    ...MODES.map(([field, words]) => [words, loss(field), "number"]),
    ["Misfit", (row) => fixed(1000 * row.rmse_v, 1, "mV"), "number"],
    ["Remark", (row) => (row.note ? sentence(row.note) : UNKNOWN), "prose"],
  ];
  return card(
    "Degradation modes",
    {
      wide: true,
      note: `What the cell has lost since check-up ${fit.modes.reference_checkup}. A bar is how far a loss could be off with a fit that is about as good`,
      tools: h(
        "div.tools",
        null,
        select("Fit", options, String(fit.modes.checkup), (number) => go(linkWith({ fit: number }))),
        download("modes", "Modes", cell.cell_id),
      ),
    },
    panels(
      panel("Losses", modesChart(fits, checkups, age)),
      panel(`Fit of check-up ${fit.modes.checkup}`, fitChart(fit, "cell")),
      panel("Its electrodes, against lithium", fitChart(fit, "electrodes")),
    ),
    table(
      columns,
      fits.map(({ modes }) => modes),
    ),
  );
}

function ratesCard(cell, rates) {
  if (!rates.length) return null;
  const columns = [
    ["Rate", (row) => cRate(row.c_rate), "number"],
    quantity("Capacity", rates, "capacity_ah", "Ah"),
    ["Specific capacity", (row) => fixed(row.specific_capacity_mah_g, 1, "mAh/g"), "number"],
    ["Share", (row) => percent(row.share), "number"],
    ["On return", (row) => percent(row.recovery), "number"],
    ["From cycle", (row) => whole(row.first_cycle), "number"],
  ];
  return card(
    "Rate test",
    {
      wide: true,
      note: "The median of the first cycles at each rate",
      tools: download("rates", "Rates", cell.cell_id),
    },
    panels(panel("Capacity against rate", rateChart(rates)), panel("Table", table(columns, rates))),
  );
}
