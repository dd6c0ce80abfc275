// Views describe the page as a tree of plain values, and `render` changes only what differs from the last one,
// so focus, selection and scrolling survive an update. Text only ever becomes text nodes, never markup.

const SVG_TAGS = new Set(["svg", "path"]);
const PROPERTIES = new Set(["value", "selected", "figure"]);

/** An element: h("a.tile.critical", {href}, ...children). Children that are null, false or "" are left out. */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  return {
    tag,
    key: attributes?.key,
    attributes: { ...attributes, key: null, class: classes.join(" ") || null },
    children: nodes(children),
  };
}

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (typeof child === "object" ? child : { text: String(child) }));
}

const rendered = new WeakMap();

export function render(parent, ...children) {
  const next = nodes(children);
  updateChildren(parent, rendered.get(parent) ?? [], next);
  rendered.set(parent, next);
}

function updateChildren(parent, before, after) {
  const unused = new Map(identified(before));
  for (const [identity, node] of identified(after)) {
    update(unused.get(identity), node);
    unused.delete(identity);
  }
  for (const node of unused.values()) node.element.remove();
  let place = parent.firstChild;
  for (const { element } of after) {
    if (element === place) place = place.nextSibling;
    else parent.insertBefore(element, place);
  }
}

/** A node is the same as last time if it has the same key or, without one, is the same nth of its kind. */
function identified(siblings) {
  const counts = new Map();
  return siblings.map((node) => {
    const kind = node.key == null ? `${node.tag}.${node.attributes?.class}` : `${node.tag}#${node.key}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    return [`${counts.get(kind)} ${kind}`, node];
  });
}

function update(before, node) {
  node.element = before?.element ?? create(node.tag);
  if (!node.tag) {
    if (before?.text !== node.text) node.element.data = node.text;
    return;
  }
  for (const name in { ...before?.attributes, ...node.attributes }) {
    if (before?.attributes[name] !== node.attributes[name]) set(node.element, name, node.attributes[name]);
  }
  if (node.children.length || before?.children.length) {
    updateChildren(node.element, before?.children ?? [], node.children);
  }
}

function create(tag) {
  if (!tag) return document.createTextNode("");
  return SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
}

function set(element, name, value) {
  if (name === "style")
    element.style.cssText = value ?? ""; // the policy forbids the attribute
  else if (name.startsWith("on") || PROPERTIES.has(name)) element[name] = value;
  else if (value == null || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value);
}
