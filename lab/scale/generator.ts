/** Runs the load generator on a plain host, which then answers for all the virtual nodes' addresses. */
import { join } from "node:path";
import { PassThrough } from "node:stream";
import type { Lab } from "../lab.ts";
import { ipBatch } from "../machine/network.ts";
import { NODE } from "../support/node.ts";
import { type Job, lastLines, start } from "../support/run.ts";
import { CROWD_RANGE, type Order, PODS_PER_NODE } from "./crowd.ts";

const HOST = "h1";
const ERROR_LINES = 15;

export class LoadGenerator implements AsyncDisposable {
  readonly #orders = new PassThrough();
  readonly #job: Job;
  #onAnswer: (answer: number) => void = () => {};

  static async start(lab: Lab, namespace: string): Promise<LoadGenerator> {
    await ipBatch(lab.host(HOST), [`route replace local ${CROWD_RANGE} dev lo`]);
    for (const node of lab.nodes)
      await ipBatch(node, [`route replace ${CROWD_RANGE} via ${lab.address(HOST, 4)}`]);
    return new LoadGenerator(lab, namespace);
  }

  private constructor(lab: Lab, namespace: string) {
    const kubeconfig = lab.cluster().insideKubeconfig;
    const pods = `AEROLINK_SCALE_PODS=${PODS_PER_NODE}`;
    const command = ["env", pods, ...NODE, join(import.meta.dirname, "crowd-main.ts"), kubeconfig, namespace];
    this.#job = start(lab.host(HOST).inNetwork(command), {
      input: this.#orders,
      onLine: (line) => line.startsWith("= ") && this.#onAnswer(Number(line.slice(2))),
    });
  }

  /** One at a time. */
  async ask(order: Order, argument = 0): Promise<number> {
    const answer = new Promise<number>((resolve) => {
      this.#onAnswer = resolve;
    });
    this.#orders.write(`${order} ${argument}\n`);
    const result = await Promise.race([answer, this.#job.outcome]);
    if (typeof result === "number") return result;
    throw new Error(`The load generator has ended:\n${lastLines(result.stderr, ERROR_LINES)}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#job.stop();
  }
}
