import { queryString, refuse, route, withoutRefused } from "./route.js";

const INTERVAL_MS = 1500;
// These change once a cycle at most.
const SLOW_INTERVALS_MS = { figures: 5000, cycles: 5000, curves: 10000, sweeps: 10000, compare: 5000, learning: 4000 };
const TIMEOUT_MS = 20000;
// The first comparison of a figure may have to read every cycle of every cell.
const COMPARE_TIMEOUT_MS = 180000;
// What is slow to get or to draw is asked for less often: this may be the machine that runs the cyclers.
const WAIT_PER_WORK = 5;

/** One route of the server, asked again and again. */
export class Feed {
  /** The latest answer, kept while the server is away. */
  answer = null;
  answeredAt = null;
  /** Null while all is well, else {lost: true} or the server's {reason}. */
  trouble = null;
  #url = null;
  #cell = null;
  #running = new AbortController();

  constructor(name, changed) {
    this.name = name;
    this.changed = changed;
  }

  follow(parameters) {
    const url = `api/${this.name}${queryString(withoutRefused(parameters))}`;
    if (url === this.#url) return;
    if (parameters.cell !== this.#cell) this.answer = null; // one cell's numbers must never stand under another's name
    [this.#url, this.#cell] = [url, parameters.cell];
    this.askNow();
  }

  askNow() {
    this.stop();
    this.#running = new AbortController();
    this.#run(this.#url, this.#running.signal);
  }

  stop() {
    this.#running.abort();
  }

  async #run(url, stopped) {
    while (!stopped.aborted) {
      const started = performance.now();
      const { answer, trouble = null } = await ask(url, this.name === "compare" ? COMPARE_TIMEOUT_MS : TIMEOUT_MS);
      if (stopped.aborted) return;
      // A wrong value is left out of the next request, and the page says so where it was typed.
      const isRefused = Boolean(route[trouble?.parameter]);
      if (isRefused) refuse(trouble.parameter, route[trouble.parameter], trouble.reason);
      this.trouble = isRefused ? null : trouble;
      if (answer) [this.answer, this.answeredAt] = [answer, new Date()];
      this.changed();
      const leastMs = SLOW_INTERVALS_MS[this.name] ?? INTERVAL_MS;
      const waitMs = answer ? Math.max(leastMs, WAIT_PER_WORK * (performance.now() - started)) : INTERVAL_MS;
      await new Promise((resolve) => setTimeout(resolve, Math.min(waitMs, TIMEOUT_MS)));
    }
  }
}

async function ask(url, timeoutMs) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(timeoutMs) });
    const body = await response.json().catch((error) => {
      if (response.status !== 500) throw error;
      return { error: "the server failed; its terminal says why" };
    });
    return response.ok ? { answer: body } : { trouble: { reason: body.error, parameter: body.parameter } };
  } catch {
    return { trouble: { lost: true } };
  }
}
