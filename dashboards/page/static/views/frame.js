// What surrounds every view: the tabs, whether the page is live, and what kind of data it shows.

import { retireButton } from "../actions/buttons.js";
import { isUnlocked, keepToken, whyReadOnly } from "../actions/send.js";
import { h } from "../dom.js";
import { callout, emptyState, nothing } from "../parts/blocks.js";
import { clock, day, sentence, whole } from "../parts/format.js";
import { icon } from "../parts/icons.js";
import { selectionBar } from "../parts/selection.js";
import { linkTo, linkWith, refusalOf, refusedNames } from "../route.js";

const HAVE_A_BOX = ["at", "end", "target", "cycles", "sweeps", "first", "last"];
// The header keeps these while the next view loads.
let latest = null;

export function frame({ views, name, feed, failing, dark, content, refresh }) {
  latest = feed.answer ?? latest;
  const otherTheme = dark ? "light" : "dark";
  const tab = ([view, { title }]) =>
    h(
      "a",
      { href: linkTo(view), "aria-current": view === name && "page" },
      title,
      view === "alerts" &&
        latest?.totals.firing_alerts > 0 &&
        h("span.count", null, whole(latest.totals.firing_alerts)),
      view === "files" &&
        latest?.totals.refused_files > 0 &&
        h("span.count", { title: "Refused files" }, whole(latest.totals.refused_files)),
    );
  return [
    h(
      "header.top",
      null,
      h("a.brand", { href: linkTo("rig") }, h("img", { src: "static/icon.svg", alt: "" }), "rigwatch"),
      h("nav", { "aria-label": "Views" }, [...views].map(tab)),
      h("span.store", null, latest?.store),
      latest && lock(refresh),
      liveness(feed),
      h(
        "a.button.square",
        {
          href: linkWith({ theme: otherTheme }),
          title: `Switch to ${otherTheme}`,
          "aria-label": `Switch to ${otherTheme}`,
        },
        icon(otherTheme),
      ),
    ),
    feed.trouble && feed.answer && troubleBanner(feed),
    !feed.trouble && latest && sourceBanners(latest.health),
    latest && provenance(latest.totals),
    h(
      "main",
      { key: name, "data-frozen": Boolean(feed.trouble && feed.answer) },
      latest && selectionBar(latest.choices, latest.totals),
      refusals(),
      !feed.trouble && failing.map(failure),
      content ?? placeholder(feed.trouble),
    ),
  ];
}

function liveness({ trouble, answeredAt }) {
  if (trouble) return h("span.liveness.critical", null, icon("offline"), "Not live");
  const states = (latest?.health.sources ?? []).map((source) => source.state);
  if (latest?.health.absences.length) return h("span.liveness.critical", null, icon("offline"), "Source is down");
  if (states.length && !states.includes("running"))
    return h("span.liveness.ended", null, h("span.dot"), "No source is running");
  return h("span.liveness.ok", null, h("span.dot"), answeredAt ? `Connected ${clock(answeredAt)}` : "Connecting");
}

function lock(refresh) {
  if (whyReadOnly()) return h("span.lock", { title: sentence(whyReadOnly()) }, icon("lock"), "Read-only");
  const forget = () => {
    keepToken(null);
    refresh();
  };
  return isUnlocked() && h("button.button.small", { onclick: forget }, icon("lock"), "Lock");
}

function sourceBanners({ absences, failures, problems }) {
  const banner = (...content) => h("p.trouble", { role: "alert" }, icon("offline"), content);
  const absent = ({ source, what, consequence }) =>
    banner(h("span", null, h("strong", null, quoted(what)), ` ${consequence}.`), retireButton(source.heartbeat));
  return [
    absences.map(absent),
    failures.map((words) => banner(h("span", null, sentence(quoted(words))))),
    problems.map((words) =>
      h("p.problem.warning", { role: "alert" }, icon("warning"), h("span", null, sentence(words))),
    ),
  ];
}

const quoted = (words) => words.replace(/`([^`]*)`/g, "“$1”");

/** A choice that has a box of its own is explained beside that. */
function refusals() {
  const names = refusedNames().filter((name) => !HAVE_A_BOX.includes(name));
  return names.map((name) => callout("warning", sentence(refusalOf(name))));
}

function failure({ name, trouble }) {
  return callout("warning", `The ${name} could not be read. ${troubleWords(trouble)}`);
}

function troubleWords(trouble) {
  return trouble.lost ? "This page has lost its server." : `${sentence(trouble.reason)}.`;
}

function troubleBanner({ trouble, answeredAt }) {
  const since = `${day(answeredAt / 1000)}, ${clock(answeredAt)}`;
  return h(
    "p.trouble",
    { role: "alert" },
    icon("offline"),
    h("span", null, h("strong", null, troubleWords(trouble)), ` What you see is from ${since}. Still trying.`),
  );
}

function placeholder(trouble) {
  if (!trouble) return nothing("Loading…");
  return emptyState("Nothing to show", h("p", { role: "alert" }, troubleWords(trouble)), h("p", null, "Still trying."));
}

function provenance(totals) {
  const share = (number) =>
    number === totals.cells ? "every cell" : `${whole(number)} of ${whole(totals.cells)} cells`;
  const notes = [
    [totals.simulated, "Simulated", "not real measurements"],
    [totals.replayed, "Replayed", "recorded data, not a running test"],
    [totals.without_clock, "No clock", "no dates can be given"],
  ].filter(([number]) => number);
  return (
    notes.length > 0 &&
    h(
      "ul.provenance",
      null,
      notes.map(([number, name, meaning]) => h("li", null, h("strong", null, name), `${meaning} (${share(number)})`)),
    )
  );
}
