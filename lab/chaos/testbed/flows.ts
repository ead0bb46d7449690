/** Four flows run through a whole chaos run, and report what they have lost after each fault. */
import { EventEmitter, once } from "node:events";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { settleAll } from "../../../process/attempts.ts";
import type { RunningPod } from "../../fixtures/pods.ts";
import { NODE } from "../../support/node.ts";
import { type Command, type Job, start } from "../../support/run.ts";
import type { FlowReport } from "../programs/flow.ts";

export type { FlowReport };

export const FLOW_KINDS = ["direct", "relayed", "service", "cross-cluster"] as const;
export type FlowKind = (typeof FLOW_KINDS)[number];
export const ECHO_PORT = 5400;

export function program(name: string, ...args: (string | number)[]): Command {
  return [...NODE, join(import.meta.dirname, "../programs", `${name}.ts`), ...args.map(String)];
}

/** One end, in a pod's network. It ends with this process at the latest, since its input closes. */
class End {
  readonly #input = new PassThrough();
  readonly #lines = new EventEmitter<{ line: [string] }>();
  readonly #job: Job;

  constructor(command: Command) {
    this.#job = start(command, { input: this.#input, onLine: (line) => this.#lines.emit("line", line) });
  }

  async ask(): Promise<string> {
    this.#input.write("\n");
    const answer = await Promise.race([once(this.#lines, "line"), this.#job.outcome]);
    if (!Array.isArray(answer)) throw new Error(`The end of a flow has stopped: ${answer.stderr}`);
    return answer[0];
  }

  stop(): Promise<unknown> {
    return this.#job.stop();
  }
}

export class Flows implements AsyncDisposable {
  readonly #echoes: End[] = [];
  readonly #senders = new Map<FlowKind, End>();

  async echoAt(pod: RunningPod): Promise<void> {
    const end = new End((await pod.network()).inNetwork(program("flow", "echo", ECHO_PORT)));
    this.#echoes.push(end);
    await end.ask();
  }

  async open(kind: FlowKind, from: RunningPod, address: string): Promise<void> {
    this.#senders.set(
      kind,
      new End((await from.network()).inNetwork(program("flow", "send", address, ECHO_PORT))),
    );
  }

  /** What has become of each since the last call. */
  async report(): Promise<Map<FlowKind, FlowReport>> {
    const reports = [...this.#senders].map(
      async ([kind, end]) => [kind, JSON.parse(await end.ask())] as const,
    );
    return new Map(await settleAll(reports));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await settleAll([...this.#senders.values(), ...this.#echoes].map((end) => end.stop()));
  }
}
