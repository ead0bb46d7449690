/** Reads the Prometheus metrics of Aerolink's processes, from inside their nodes. */

import { settleAll } from "../../process/attempts.ts";
import type { NetworkPlace, Sandbox } from "../machine/sandbox.ts";
import { run } from "../support/run.ts";

type Labels = Readonly<Record<string, string>>;

interface Sample {
  readonly name: string;
  readonly labels: Labels;
  readonly value: number;
}

export const AGENT_METRICS_PORT = 9680;

export class Metrics {
  readonly #samples: readonly Sample[];

  private constructor(samples: readonly Sample[]) {
    this.#samples = samples;
  }

  /** From Prometheus's text format. */
  static parse(text: string): Metrics {
    const lines = [...text.matchAll(/^([a-zA-Z_:][\w:]*)(?:\{(.*)\})? (\S+)/gm)];
    return new Metrics(
      lines.map(([, name = "", labels = "", value]) => {
        const pairs = [...labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)];
        const unescaped = pairs.map(([, key, text]) => [key, JSON.parse(`"${text}"`)]);
        return { name, labels: Object.fromEntries(unescaped), value: Number(value) };
      }),
    );
  }

  /** The samples of all of these nodes together. */
  static async scrape(nodes: readonly NetworkPlace[], port = AGENT_METRICS_PORT): Promise<Metrics> {
    const curl = ["curl", "--silent", "--show-error", "--fail", "--max-time", "10", "--noproxy", "*"];
    const pages = nodes.map((node) => run(node.inNetwork([...curl, `http://127.0.0.1:${port}/metrics`])));
    return Metrics.parse((await settleAll(pages)).join("\n"));
  }

  /** Over the samples that have at least these labels. */
  sum(name: string, labels: Labels = {}): number {
    return this.#samples
      .filter((sample) => sample.name === name)
      .filter((sample) => Object.entries(labels).every(([key, value]) => sample.labels[key] === value))
      .reduce((total, { value }) => total + value, 0);
  }

  /** Sums of the result say by how much counters have grown. */
  since(earlier: Metrics): Metrics {
    const negated = earlier.#samples.map((sample) => ({ ...sample, value: -sample.value }));
    return new Metrics([...this.#samples, ...negated]);
  }
}

export interface Shares {
  /** Of the bytes that Clients sent and received: those that no process handled. */
  readonly kernel: number;
  /** Of the bytes that Clients sent: those that passed no Server. */
  readonly direct: number;
}

/** How the agents of these nodes carried the traffic of `action`. */
export async function withShares<T>(
  nodes: readonly Sandbox[],
  action: () => Promise<T>,
): Promise<[T, Shares]> {
  const before = await Metrics.scrape(nodes);
  const result = await action();
  const growth = (await Metrics.scrape(nodes)).since(before);
  const bytes = (labels: Labels): number => growth.sum("aerolink_bytes_total", { role: "client", ...labels });
  const direct = bytes({ action: "direct" });
  const sent = direct + bytes({ action: "relayed" });
  if (sent === 0) throw new Error("The agents' aerolink_bytes_total counted none of the traffic");
  return [result, { kernel: bytes({ path: "kernel" }) / bytes({}), direct: direct / sent }];
}
