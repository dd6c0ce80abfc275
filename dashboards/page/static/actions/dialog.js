// The dialog in which a change is made, and the message that confirms it. Both stand outside the views, so that new
// data never disturbs what is being typed.

import { h, render } from "../dom.js";
import { callout } from "../parts/blocks.js";
import { sentence } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { keepToken, lacksToken } from "./send.js";

const MESSAGE_MS = 7000;
let messageTimer = null;

function tell(condition, words) {
  const place = document.getElementById("message");
  render(place, callout(condition, sentence(words)));
  clearTimeout(messageTimer);
  messageTimer = setTimeout(() => render(place), condition === "ok" ? MESSAGE_MS : 3 * MESSAGE_MS);
}

export function field(label, control, hint) {
  return h("label.field", { key: label }, h("span", null, label), control, hint && h("span.note", null, hint));
}

export function input(name, value, more) {
  return h("input", { name, value: value ?? "", autocomplete: "off", ...more });
}

/**
 * `perform` gets the form's values by name, and gives the sentence that confirms the change.
 * @param {{title: string, note?: string, fields?: any, button: string,
 *   perform: (values: Record<string, any>) => Promise<string>}} question
 */
export function ask({ title, note, fields, button, perform }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", title);
  dialog.onclose = () => dialog.remove();
  const submit = async (event) => {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(event.target));
    if (values.write_token) keepToken(values.write_token);
    draw({ busy: true });
    try {
      tell("ok", await perform(values));
      dialog.close();
    } catch (error) {
      if (dialog.open) draw({ problem: error.message });
      else tell("critical", error.message);
    }
  };
  const draw = ({ busy = false, problem = "" }) =>
    render(
      dialog,
      h(
        "form",
        { onsubmit: submit },
        h("div", null, h("h2", null, title), note && h("p.note", null, note)),
        h("div.fields", null, fields),
        lacksToken() &&
          field(
            "Write token",
            h("input", { name: "write_token", type: "password", required: true }),
            "It is kept until this tab is closed.",
          ),
        problem && h("div", { role: "alert" }, callout("critical", sentence(problem))),
        h(
          "div.tools.end",
          null,
          h("button.button", { type: "button", onclick: () => dialog.close() }, busy ? "Close" : "Cancel"),
          h("button.button.primary", { disabled: busy }, busy && icon("waiting"), busy ? "Working…" : button),
        ),
      ),
    );
  draw({});
  dialog.showModal();
}

/** A change that needs no question, unless the write token must be asked for. */
export function act(title, perform) {
  if (lacksToken()) return ask({ title, button: title, perform });
  perform().then(
    (done) => tell("ok", done),
    (error) => tell("critical", error.message),
  );
}
