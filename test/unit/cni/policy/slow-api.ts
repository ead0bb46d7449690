/** An API server in memory. Each list, read and watch event arrives after a delay of its own, counted in ticks. */
import { setImmediate as tick } from "node:timers/promises";
import { keyOf } from "../../../../api/object.ts";

function matchesLabels(labels, query = "") {
  return (query.match(/[^,(]+(\([^)]*\))?/g) ?? []).every((term) => {
    const [, not, key, operator, values] = /^(!?)(\S+)(?: (in|notin) \((.*)\))?$/.exec(term);
    if (!operator) return key in labels !== Boolean(not);
    return values.split(",").includes(labels[key]) === (operator === "in");
  });
}

function matchesFields(object, query = "") {
  return (query.match(/[^,]+/g) ?? []).every((term) => {
    const [, path, not, value] = /^([\w.]+)(!?)=(.*)$/.exec(term);
    return (String(path.split(".").reduce((it, key) => it?.[key], object)) === value) !== Boolean(not);
  });
}

function isSelected(object, { namespace, labelSelector, fieldSelector }) {
  return (
    object !== undefined &&
    (!namespace || object.metadata.namespace === namespace) &&
    matchesLabels(object.metadata.labels ?? {}, labelSelector) &&
    matchesFields(object, fieldSelector)
  );
}

export class SlowApi {
  /** How many answers and events are on their way. */
  inFlight = 0;
  /** The kinds of the open watches. */
  readonly watches = [];
  readonly #objects = new Map();
  readonly #history = [];
  readonly #nextDelay;
  #written = Promise.withResolvers();

  constructor(nextDelay: () => number) {
    this.#nextDelay = nextDelay;
  }

  all(kind) {
    return [...this.#objects].flatMap(([key, object]) => (key.startsWith(`${kind.plural} `) ? object : []));
  }

  put(kind, { metadata, ...rest }) {
    const resourceVersion = String(this.#history.length + 1);
    this.#write(kind, metadata, { metadata: { ...metadata, resourceVersion }, ...rest });
  }

  remove(kind, ref) {
    this.#write(kind, ref, undefined);
  }

  async get(kind, ref) {
    return this.#answer(() => this.#objects.get(`${kind.plural} ${keyOf(ref)}`));
  }

  peek() {
    return this.#answer(() => ({ resourceVersion: String(this.#history.length) }));
  }

  async *pages(kind, selection) {
    yield await this.#answer(() => ({
      items: this.all(kind).filter((object) => isSelected(object, selection)),
      resourceVersion: String(this.#history.length),
    }));
  }

  async *watch(kind, options) {
    const { signal } = options;
    const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
    signal.throwIfAborted();
    this.watches.push(kind);
    void aborted.then(() => this.watches.splice(this.watches.indexOf(kind), 1));
    for (let version = Number(options.resourceVersion); !signal.aborted; version++) {
      if (version === this.#history.length) await Promise.race([this.#written.promise, aborted]);
      const change = this.#history[version];
      if (change?.kind !== kind) continue;
      const { before, after } = change;
      if (isSelected(after, options)) yield await this.#answer(() => ({ type: "MODIFIED", object: after }));
      else if (isSelected(before, options)) {
        const metadata = { ...before.metadata, resourceVersion: String(version + 1) };
        yield await this.#answer(() => ({ type: "DELETED", object: { ...before, metadata } }));
      }
    }
  }

  #write(kind, ref, after) {
    const key = `${kind.plural} ${keyOf(ref)}`;
    this.#history.push({ kind, before: this.#objects.get(key), after });
    if (after) this.#objects.set(key, after);
    else this.#objects.delete(key);
    this.#written.resolve();
    this.#written = Promise.withResolvers();
  }

  async #answer(read) {
    this.inFlight++;
    for (let left = this.#nextDelay(); left > 0; left--) await tick();
    const answer = read();
    for (let left = this.#nextDelay(); left > 0; left--) await tick();
    this.inFlight--;
    return answer;
  }
}
