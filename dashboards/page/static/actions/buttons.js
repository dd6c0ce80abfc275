// The buttons that change something. A read-only page has none of them.

import { h } from "../dom.js";
import { count } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { act, ask, field, input } from "./dialog.js";
import { canAct, isLearning, send } from "./send.js";

const SILENCE_HOURS = [
  [1, "1 hour"],
  [8, "8 hours"],
  [24, "1 day"],
  [72, "3 days"],
  [168, "1 week"],
  [720, "30 days"],
];
const CELL_TYPES = [
  ["", "Found from the data"],
  ["full", "Full cell"],
  ["anode_half", "Anode half cell"],
  ["cathode_half", "Cathode half cell"],
];
const NUMBER = { type: "number", step: "any", min: 0 };
/** @type {[name: string, label: string, attributes?: object][]} */
const CELL_FIELDS = [
  ["rig", "Rig"],
  ["channel", "Channel"],
  ["chemistry", "Chemistry"],
  ["nominal_capacity_ah", "Nominal capacity / Ah", NUMBER],
  ["active_mass_mg", "Active mass / mg", NUMBER],
  ["area_cm2", "Area / cm²", NUMBER],
  ["formation_cycles", "Formation cycles", { ...NUMBER, step: 1 }],
];
const WORKED_OUT_AGAIN = "The cell's results are worked out again from its start. You can undo this.";

/** The second click of a double click does nothing, since another button may have come under the pointer by then. */
function button(words, shape, pressed, kind = "") {
  const onclick = (event) => event.detail > 1 || pressed();
  return canAct() && h(`button.button${kind}`, { key: words, type: "button", onclick }, icon(shape), words);
}

function options(name, all, chosen) {
  const option = ([value, words]) => h("option", { value, selected: value === chosen }, words);
  return h("select", { name }, all.map(option));
}

const answer = (cellIds, what, more) => send({ action: "answer", cells: cellIds, answer: what, ...more });

function silence(cellId, rule) {
  ask({
    title: `Silence ${rule ?? "every rule"} for ${cellId}`,
    note: "Nobody is notified during this time. Alerts still fire and are shown. What still fires at the end is sent then.",
    fields: field("For", options("hours", SILENCE_HOURS, 24)),
    button: "Silence",
    perform: ({ hours }) => answer([cellId], "silence", { rule, hours: Number(hours) }),
  });
}

export function alertButtons(cellId, { rule, acknowledged, silenced }) {
  const reply = (words, shape, what) =>
    button(words, shape, () => act(words, () => answer([cellId], what, { rule })), ".small");
  return (
    canAct() &&
    h(
      "span.tools",
      null,
      acknowledged ? reply("Take back", "undo", "unacknowledge") : reply("Acknowledge", "ok", "acknowledge"),
      !silenced && button("Silence", "silence", () => silence(cellId, rule), ".small"),
    )
  );
}

export function unsilenceButton(cellId, rule) {
  const perform = () => answer([cellId], "unsilence", { rule: rule || null });
  return button("End silence", null, () => act("End silence", perform), ".small");
}

/** Each alert has its `rule` and its `cell_id`. */
export function acknowledgeAllButton(alerts) {
  const perform = async () => {
    for (const rule of new Set(alerts.map((alert) => alert.rule))) {
      const cellIds = alerts.filter((alert) => alert.rule === rule).map((alert) => alert.cell_id);
      await answer(cellIds, "acknowledge", { rule });
    }
    return `Acknowledged ${count(alerts.length, "alert")}.`;
  };
  const title = `Acknowledge ${count(alerts.length, "alert")}`;
  const note = "These are the alerts in the list that are not yet acknowledged.";
  return (
    alerts.length > 1 && button("Acknowledge all", "ok", () => ask({ title, note, button: "Acknowledge", perform }))
  );
}

export function cellButtons(cell) {
  return [
    button("Note", "note", () => writeNote(cell)),
    button("Edit", "edit", () => editCell(cell)),
    button("Exclude cycles", "offline", () => excludeCycles(cell)),
    cell.activity !== "ended" && [
      button("Silence all", "silence", () => silence(cell.cell_id, null)),
      button("End test", "ended", () => endTest(cell)),
    ],
  ];
}

function writeNote({ cell_id, cycle }) {
  ask({
    title: `Note on ${cell_id}`,
    fields: [
      field("Note", h("textarea", { name: "text", rows: 3, maxlength: 2000, required: true })),
      field("Cycle", input("cycle", cycle, { ...NUMBER, step: 1 }), "The note is marked on the charts at this cycle."),
    ],
    button: "Save note",
    perform: (values) =>
      send({ action: "note", cell: cell_id, text: values.text, cycle: values.cycle ? Number(values.cycle) : null }),
  });
}

function editCell(cell) {
  const labels = Object.entries(cell.labels).filter(([name]) => name !== "project_closed");
  const perform = async (form) => {
    // Only what was changed is sent, so that the cell list still decides the rest.
    const changes = [
      ...[...CELL_FIELDS, ["cell_type"]].map(([name]) => [name, form[name], cell[name]]),
      ...labels.map(([name, value], place) => [name, form[`label${place}`], value]),
      ...(form.new_label.trim() ? [[form.new_label.trim(), form.new_value, ""]] : []),
    ].filter(([, now, before]) => now.trim() !== String(before ?? ""));
    if (form.new_value.trim() && !form.new_label.trim()) throw new Error("give the new label a name");
    const values = Object.fromEntries(changes.map(([name, now]) => [name, now.trim()]));
    if (!form.cell_id.trim()) throw new Error("the cell needs a name");
    return send({ action: "edit", cell: cell.cell_id, values, rename: form.cell_id });
  };
  ask({
    title: `Edit ${cell.cell_id}`,
    note: `What you set here overrides the cell list; a field that you empty follows the cell list again. ${WORKED_OUT_AGAIN}`,
    fields: [
      field("Name", input("cell_id", cell.cell_id, { required: true, maxlength: 200 })),
      CELL_FIELDS.map(([name, label, more]) => field(label, input(name, String(cell[name] ?? ""), more))),
      field("Cell type", options("cell_type", CELL_TYPES, cell.cell_type ?? "")),
      labels.map(([name, value], place) => field(`Label: ${name}`, input(`label${place}`, String(value)))),
      h(
        "div.fields.whole",
        null,
        field("New label", input("new_label", "", { placeholder: "protocol" })),
        field("Its value", input("new_value", "", { placeholder: "fast charge" })),
      ),
    ],
    button: "Save",
    perform,
  });
}

function excludeCycles({ cell_id }) {
  ask({
    title: `Exclude cycles of ${cell_id}`,
    note: `They stay in the tables, but count for no SoH, prediction or alert. ${WORKED_OUT_AGAIN}`,
    fields: [
      field("Cycles", input("cycles", "", { required: true, placeholder: "3, 10-12" })),
      field("Reason", input("reason", "", { maxlength: 2000, placeholder: "The chamber was open" })),
    ],
    button: "Exclude",
    perform: ({ cycles, reason }) => send({ action: "exclude", cell: cell_id, cycles, reason }),
  });
}

function endTest({ cell_id }) {
  ask({
    title: `End the test of ${cell_id}`,
    note: "rigwatch reports the last cycle and expects no more data. This does not stop the cycler.",
    button: "End test",
    perform: () => send({ action: "end", cells: [cell_id] }),
  });
}

export function undoButton({ cell_id, edit_id, words }) {
  const perform = () => send({ action: "undo", cell: cell_id, edit_id });
  return button("Undo", "undo", () => ask({ title: "Undo this?", note: words, button: "Undo", perform }), ".small");
}

export function projectButton(project, isClosed) {
  const words = isClosed ? "Reopen project" : "Close project";
  const note = isClosed
    ? "Its cells come back to the rig. Their tests stay ended until they send data again."
    : "Its tests are ended and its cells leave the rig. Nothing is deleted, and no cycler is stopped.";
  const perform = () => send({ action: "close", project, reopen: isClosed });
  return button(words, isClosed ? "undo" : "old", () =>
    ask({ title: `${words} ${project}`, note, button: words, perform }),
  );
}

export function learnButton() {
  if (isLearning()) return h("button.button", { disabled: true }, icon("waiting"), "Learning…");
  return button("Learn now", "learn", () => act("Learn now", () => send({ action: "learn" })), ".primary");
}

export function restoreButton(definition) {
  const question = {
    title: `Use ${definition} again?`,
    note: "It takes the place of the definition in use, and the cells' predictions are worked out again.",
    button: "Use again",
    perform: () => send({ action: "restore", definition }),
  };
  return button("Use again", "undo", () => ask(question), ".small");
}

export function retireButton({ process, host }) {
  const question = {
    title: `Was “${process}” stopped on purpose?`,
    note: "The warning goes away. If the process starts again, it is watched again.",
    button: "Mark as stopped",
    perform: () => send({ action: "retire", process, host }),
  };
  return button("Mark as stopped", null, () => ask(question), ".small");
}
