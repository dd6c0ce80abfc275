// A plotly.js chart as an element, in the page's colours, with a legend that wraps like any other text.

import { h } from "../dom.js";

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "autosize" };
let loading = null;

/** The library is several megabytes, so it waits for the first chart. */
function plotly() {
  if (window.Plotly) return window.Plotly;
  loading ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "plotly/plotly.min.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      loading = null;
      reject(new Error("the chart library did not load"));
    };
    document.head.append(script);
  });
  return loading;
}

class Chart extends HTMLElement {
  #figure = null;
  #drawn = null;
  #listening = false;
  #resizes = new ResizeObserver(() => this.#draw());

  set figure(figure) {
    this.#figure = figure;
    this.#draw();
  }

  connectedCallback() {
    this.#resizes.observe(this);
  }

  disconnectedCallback() {
    this.#resizes.disconnect();
    window.Plotly?.purge(this);
    [this.#drawn, this.#listening] = [null, false];
  }

  async #draw() {
    const library = await plotly();
    await new Promise((resolve) => setTimeout(resolve)); // a task for each chart lets clicks and paints in between
    if (!this.isConnected) return;
    const { traces, layout } = this.#figure;
    const wanted = JSON.stringify({
      data: traces,
      layout: { ...layout, width: this.clientWidth, height: this.clientHeight },
    });
    if (wanted === this.#drawn) return;
    this.#drawn = wanted;
    const plot = await library.react(this, { ...JSON.parse(wanted), config: CONFIG });
    if (this.#listening || !this.isConnected) return;
    this.#listening = true;
    for (const name of ["plotly_relayout", "plotly_click", "plotly_doubleclick"])
      plot.on(name, (event) => this.#figure.events[name]?.(event));
  }
}
customElements.define("plotly-chart", Chart);

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

export function faded(name, opacity) {
  return (
    colour(name) +
    Math.round(255 * opacity)
      .toString(16)
      .padStart(2, "0")
  );
}

/** plotly.js reads tags and entities in any text that it draws. */
export function plain(text) {
  return text.replace(/[&<>]/g, (character) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[character]);
}

export function axis(title, more = {}) {
  return {
    title: { text: plain(title), standoff: 8, font: { size: 12 } },
    ticklabelstandoff: 4,
    gridcolor: colour("grid"),
    linecolor: colour("border"),
    zeroline: false,
    automargin: true,
    // Raised exponents would need inline styles, which the policy forbids.
    ...(more.type === "log" ? { exponentformat: "SI", minexponent: 1 } : { exponentformat: "e", minexponent: 5 }),
    ...more,
  };
}

/** With ticks at whole cycles, however few there are. */
export function cycleAxis(cycles, more = {}) {
  const [first, last] = more.range ?? [cycles[0], cycles.at(-1)];
  return axis("Cycle", { ...(last - first < 8 && { dtick: 1 }), ...more });
}

/** Dragging along the axis chooses the cycles between `cyclesAt(from, to)`, and a double click chooses all again. */
export function zoomEvents(zoom, cyclesAt) {
  if (!zoom) return {};
  return {
    plotly_relayout: ({ "xaxis.range[0]": from, "xaxis.range[1]": to }) => {
      const [first, last] = from == null || to == null ? [] : cyclesAt(from, to);
      if (first <= last) zoom.choose(Math.max(0, first), Math.max(0, last));
    },
    plotly_doubleclick: () => zoom.range && zoom.choose(),
  };
}

/**
 * `legend` has [shape, colour or its name, words] for each entry; the shapes are in charts.css.
 * @param {{label: string, traces: any[], layout: Record<string, any>, legend?: any[], footnote?: string | false,
 *   size?: string, events?: Record<string, Function>, zoom?: {range: number[] | null}}} description
 */
export function chart({ label, traces, layout, legend = [], footnote, size = "medium", events = {}, zoom }) {
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") };
  const whole = {
    font,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { l: 66, r: 12, t: 10, b: 46 }, // enough for most labels, since each widening is a redraw
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: colour("surface"), bordercolor: colour("muted"), font: { ...font, color: colour("text") } },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must be able to scroll past a chart
    uirevision: `${layout.xaxis.title.text} ${layout.yaxis.title.text} ${zoom?.range}`, // new data leaves the user's zoom alone
    ...layout,
  };
  const entry = ([shape, name, words]) =>
    h(
      "li",
      null,
      h(`span.swatch.${shape}`, { style: `color: ${name.startsWith("#") ? name : `var(--${name})`}` }),
      words,
    );
  return [
    h(`plotly-chart.${size}`, {
      key: label,
      role: "img",
      "aria-label": label,
      figure: { traces: traces.flat().filter(Boolean), layout: whole, events },
    }),
    h("ul.legend", null, legend.filter(Boolean).map(entry), footnote && h("li", null, footnote)),
  ];
}
