// The dialog that shows a file's first rows, lets the user say what each column is, and shows the cycles that result.

import { h, render } from "../dom.js";
import { callout, table } from "../parts/blocks.js";
import { count, percent, rounded, sentence, UNKNOWN, whole } from "../parts/format.js";
import { field } from "./dialog.js";
import { keepToken, lacksToken, send } from "./send.js";

const ROLE_WORDS = {
  "": "Not read",
  test_time: "Test time",
  step_time: "Time in the step",
  clock: "Date and time",
  state: "State (charge, rest …)",
  cycle: "Cycle number",
  step: "Step number",
  temperature: "Cell temperature",
  ambient_temperature: "Chamber temperature",
  charge_capacity: "Counter of charge",
  discharge_capacity: "Counter of discharge",
  net_capacity: "Counter, net",
  capacity: "Counter, rising both ways",
  z_real: "Impedance, real part",
  z_imag: "Impedance, imaginary part",
  z_modulus: "Impedance, modulus",
  z_phase: "Impedance, phase",
  cell: "Name of the cell",
  test: "Name of the test",
  record: "Row number",
};
const SIGNS = {
  auto: "As the data shows",
  charge_positive: "Charges the cell",
  discharge_positive: "Discharges the cell",
};
const CYCLE_COLUMNS = [
  ["Cycle", (cycle) => whole(cycle.cycle), "number"],
  ["Charge, Ah", (cycle) => rounded(cycle.charge_capacity_ah), "number"],
  ["Discharge, Ah", (cycle) => rounded(cycle.discharge_capacity_ah), "number"],
  ["Efficiency", (cycle) => percent(cycle.coulombic_efficiency), "number"],
  ["Hottest, °C", (cycle) => rounded(cycle.max_temperature_c), "number"],
  ["Note", (cycle) => (cycle.note ? sentence(cycle.note) : UNKNOWN), "prose"],
];

const options = (values, chosen, words) =>
  values.map((value) => h("option", { value, selected: value === chosen }, words(value)));
const roleWords = (role) => ROLE_WORDS[role] ?? role[0].toUpperCase() + role.slice(1).replaceAll("_", " ");

export function columnsButton({ folder, name }) {
  return h("button.button.small", { type: "button", onclick: () => correctColumns(folder, name) }, "Columns…");
}

function correctColumns(folder, name) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.className = "columns";
  dialog.setAttribute("aria-label", `Columns of ${name}`);
  dialog.onclose = () => dialog.remove();
  const state = { asked: 0 };

  /** Only the answer to the latest request counts. */
  async function request(step) {
    const asked = ++state.asked;
    const choices = state.choices?.map(({ label, role, unit }) => [label, role, unit]);
    Object.assign(state, { busy: true, error: "", done: "" });
    draw();
    const answer = await send({ action: "columns", step, folder, name, choices, current_sign: state.sign }).then(
      (done) => (step === "preview" ? done : { done }),
      (error) => ({ error: error.message }),
    );
    if (asked !== state.asked || !dialog.open) return;
    Object.assign(state, answer, { busy: false });
    if (answer.preview?.choices.length && !state.choices) {
      Object.assign(state, { choices: answer.preview.choices, sign: answer.preview.current_sign });
    }
    draw();
  }

  const change = (target, key) => (event) => {
    target[key] = event.target.value;
    // A role other than a probe's belongs to one column, so choosing it takes it from the one that had it.
    for (const other of key === "role" && target.role !== "temperature" ? state.choices : []) {
      if (other !== target && other.role === target.role) other.role = "";
    }
    request("preview");
  };
  const unlock = (event) => {
    keepToken(event.target.value);
    request("preview");
  };
  const button = (kind, words, onclick, disabled) => h(kind, { type: "button", key: words, onclick, disabled }, words);

  function draw() {
    const { preview, choices, busy, error, done } = state;
    const canSave = choices && state.can_save && !done;
    render(
      dialog,
      h(
        "form",
        { onsubmit: (event) => event.preventDefault() },
        h(
          "div",
          null,
          h("h2", null, `Columns of ${name}`),
          h("p.note", null, "Say what each column holds. Leave a unit empty to take it from the label."),
        ),
        lacksToken() && field("Write token", h("input", { type: "password", onchange: unlock })),
        choices && [
          columnTable(choices, preview, change),
          field(
            "A positive current",
            h(
              "select",
              { onchange: change(state, "sign") },
              options(Object.keys(SIGNS), state.sign, (sign) => SIGNS[sign]),
            ),
          ),
        ],
        h("section.outcome", { "aria-live": "polite", "aria-busy": busy && "true" }, outcome(preview, busy)),
        choices &&
          h("details", null, h("summary", null, "The same for the settings file"), h("pre", null, preview.settings)),
        error && h("div", { role: "alert" }, callout("critical", sentence(error))),
        done && h("div", { role: "status" }, callout("ok", done)),
        h(
          "div.tools.end",
          null,
          canSave && state.is_saved && button("button.button", "Remove what was saved", () => request("remove"), busy),
          button("button.button", canSave ? "Cancel" : "Close", () => dialog.close()),
          canSave &&
            button(
              "button.button.primary",
              "Save for all files with these columns",
              () => request("save"),
              busy || Boolean(preview.problem),
            ),
        ),
      ),
    );
  }

  dialog.showModal();
  if (lacksToken()) draw();
  else request("preview");
}

function columnTable(choices, { rows, roles }, change) {
  const cells = (tag, content) =>
    choices.map((choice, index) => h(tag, { "data-unread": !choice.role }, content(choice, index)));
  const role = (choice) =>
    h(
      "select",
      { "aria-label": `What ${choice.label} is`, onchange: change(choice, "role") },
      options(["", ...roles], choice.role, roleWords),
    );
  const unit = (choice) =>
    h("input", {
      "aria-label": `Unit of ${choice.label}`,
      placeholder: "Unit",
      value: choice.unit,
      disabled: !choice.role,
      onchange: change(choice, "unit"),
    });
  const head = [cells("th", (choice) => choice.label), cells("td", role), cells("td", unit)];
  const body = rows.map((row) => cells("td", (_, index) => row[index] ?? ""));
  const lines = (all) => all.map((line) => h("tr", null, line));
  return h("div.rows", { tabindex: 0 }, h("table", null, h("thead", null, lines(head)), h("tbody", null, lines(body))));
}

function outcome(preview, busy) {
  if (!preview) return busy && h("p.note", null, "Reading the file…");
  if (preview.problem) return callout("critical", `Refused: ${preview.problem}`);
  const { cycles, cycle_count, sweep_count, is_partial, findings, assumed } = preview;
  const found = [
    (cycle_count || !sweep_count) && count(cycle_count, "cycle"),
    sweep_count && count(sweep_count, "sweep"),
  ];
  return [
    h("h3", null, `${is_partial ? "The file's beginning" : "The file"} gives ${found.filter(Boolean).join(" and ")}`),
    findings.map((words) => callout("warning", sentence(words))),
    assumed.map((words) => h("p.note", null, sentence(words))),
    cycles.length > 0 && table(CYCLE_COLUMNS, cycles),
  ];
}
