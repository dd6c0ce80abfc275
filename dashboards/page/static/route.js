// The URL holds everything that the user has chosen, so any view can be bookmarked or put on a wall screen.

export const NAMED_LABELS = ["project", "owner", "rig", "chemistry"];
/** The choices that say which cells are meant. Every request and download carries them. */
export const SELECTION = [...NAMED_LABELS, "label", "group", "by", "status"];
const KEPT_ACROSS_VIEWS = [...SELECTION, "cell", "theme"];
let changed = () => {};

/** @type {Record<string, any>} Each choice is text, or a list if a part of the selection is repeated. */
export let route = read();

function read() {
  const given = new URLSearchParams(location.search);
  for (const name of listedGroups(given.get("groups"))) given.append("group", name);
  given.delete("groups");
  const repeated = SELECTION.map((name) => [name, given.getAll(name)]).filter(([, values]) => values.length > 1);
  return { view: "rig", ...Object.fromEntries(given), ...Object.fromEntries(repeated) };
}

/** Bookmarks may hold the groups as one list in JSON. */
function listedGroups(text) {
  try {
    return [JSON.parse(text ?? "[]")].flat().map(String);
  } catch {
    return [];
  }
}

export const valuesOf = (name) => [route[name]].flat().filter(Boolean);
export const selection = () => Object.fromEntries(SELECTION.map((name) => [name, route[name]]));

/** The values that the server has refused, by name, each with the reason. */
const refused = new Map();

export function refuse(name, value, reason) {
  refused.set(name, { value, reason });
}

/** Why the present value of a choice cannot be used, if it cannot. */
export const refusalOf = (name) =>
  refused.has(name) && refused.get(name).value === route[name] ? refused.get(name).reason : "";
export const refusedNames = () => [...refused.keys()].filter(refusalOf);
/** The value of a choice, unless it was refused. */
export const accepted = (name) => (refusalOf(name) ? "" : route[name]);
export const withoutRefused = (parameters) =>
  Object.fromEntries(Object.entries(parameters).filter(([name]) => !refusalOf(name)));

/** A list gives its name once for each value. */
export function queryString(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return `?${new URLSearchParams(pairs.filter(([, value]) => value))}`;
}

/** The link to this view with some choices changed. An empty value takes the choice away. */
export function linkWith(changes) {
  return queryString({ ...route, ...changes });
}

export function linkTo(view, changes) {
  return queryString({ view, ...Object.fromEntries(KEPT_ACROSS_VIEWS.map((name) => [name, route[name]])), ...changes });
}

export function go(link, { replace = false } = {}) {
  const before = route;
  history[replace ? "replaceState" : "pushState"](null, "", link);
  route = read();
  if (route.view !== before.view || route.cell !== before.cell) scrollTo(0, 0);
  changed();
}

export function followRoute(listener) {
  changed = listener;
  addEventListener("popstate", () => {
    route = read();
    changed();
  });
  addEventListener("click", (event) => {
    const link = event.target instanceof Element && event.target.closest("a[href^='?']");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(link.getAttribute("href"));
  });
}
