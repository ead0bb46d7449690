/** A network namespace behind a pod, as a VM's is. It keeps its address and its connections from pod to pod. */
import { PassThrough } from "node:stream";
import { formatAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { ipBatch } from "../machine/network.ts";
import { type NetworkPlace, Sandbox } from "../machine/sandbox.ts";
import { type Command, type Job, run, start, startUntil } from "../support/run.ts";
import { waitFor } from "../support/wait.ts";
import type { RunningPod } from "./pods.ts";

const HOST_PART = 0x100n;
const AFTER_ANY_OTHER = 10_000;
const PORT = 7000;
const LIFETIME = ["timeout", "--foreground", "900"];

export class Workload implements AsyncDisposable {
  readonly address: string;
  readonly #sandbox = new Sandbox(`workload-${process.pid}`);
  readonly #jobs: Job[] = [];
  #attached = false;

  private constructor(address: string) {
    this.address = address;
  }

  /** It takes an address of the pod's IPv6 prefix, and echoes what it is sent over TCP. */
  static async behind(pod: RunningPod): Promise<Workload> {
    const prefix = parsePrefix(pod.prefixes.find((text) => text.includes(":")) ?? "");
    const workload = new Workload(formatAddress(prefix.address + HOST_PART));
    await workload.#sandbox.create();
    await ipBatch(workload.#sandbox, ["link set lo up", `address add ${workload.address}/128 dev lo`]);
    await workload.attachTo(pod);
    const echo = [...LIFETIME, "socat", "-d", "-d", `TCP6-LISTEN:${PORT}`, "PIPE"];
    workload.#jobs.push(await startUntil(workload.#sandbox.inNetwork(echo), /listening on/));
    return workload;
  }

  /** For running further programs in it. */
  get network(): NetworkPlace {
    return this.#sandbox;
  }

  /** Unplugs it from any other pod. */
  async attachTo(pod: RunningPod): Promise<void> {
    await ipBatch(this.#sandbox, [
      ...(this.#attached ? ["link delete uplink"] : []),
      `link add uplink type veth peer name guest netns ${await pod.networkFile()}`,
      "link set uplink up",
      "address add fe80::2/64 dev uplink nodad",
      "route replace default via fe80::1 dev uplink",
    ]);
    this.#attached = true;
    const inPod = await pod.network();
    await run(inPod.inNetwork(["sysctl", "--write", "net.ipv6.conf.all.forwarding=1"]));
    await ipBatch(inPod, [
      "link set guest up",
      "address add fe80::1/64 dev guest nodad",
      `route add ${this.address} via fe80::2 dev guest`,
      // Once the workload has left, the pod would answer in its place, with a reset.
      `route add blackhole ${this.address} metric ${AFTER_ANY_OTHER}`,
    ]);
  }

  /** Opens the only connection that it takes. The result sends a line, and waits for its echo. */
  connect(from: NetworkPlace): (line: string) => Promise<void> {
    const input = new PassThrough();
    const heard = new Set<string>();
    const command: Command = [...LIFETIME, "socat", "-", `TCP6:[${this.address}]:${PORT}`];
    this.#jobs.push(start(from.inNetwork(command), { input, onLine: (line) => heard.add(line) }));
    return async (line) => {
      input.write(`${line}\n`);
      await waitFor(`the echo of "${line}"`, () => heard.has(line), { intervalMs: 20 });
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const job of this.#jobs) await job.stop();
    await this.#sandbox.destroy();
  }
}
