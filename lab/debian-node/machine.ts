/** A whole Debian machine under QEMU's emulation, reached by SSH over the management network. */
import { createReadStream, mkdirSync, readFileSync } from "node:fs";
import { waitFor } from "../../process/wait.ts";
import { SWITCH, segmentsOf } from "../machine/network.ts";
import { addPorts, macAddress, qemuCommand, shellLine } from "../machine/qemu.ts";
import type { NetworkPlace } from "../machine/sandbox.ts";
import { statePath } from "../state.ts";
import { type Command, lastLines, type RunOptions, run } from "../support/run.ts";
import { addressOn, DEBIAN_NODE, type DebianKernel, type Topology } from "../topology.ts";
import { makeDisk } from "./disk.ts";
import { bootFiles, debianSystem } from "./system.ts";

/** For any wait that involves the emulated machine. It only ends a hang, and says nothing of speed. */
export const EMULATION_PATIENCE = { timeoutMs: 900_000, intervalMs: 3_000 } as const;

const CTR_IMAGES = ["ctr", "--namespace=k8s.io", "images"];
const MEMORY_MIB = 2048;
/** Emulating a newer CPU's vector instructions and five-level paging is slower than doing without. */
const CPU = "Westmere";
/**
 * These spare the emulator work and leave networking as it is. High-resolution timers, for one, would
 * interrupt it for each of the Go runtime's short sleeps.
 */
const KERNEL_TUNING = "highres=off init_on_alloc=0 transparent_hugepage=never psi=0 audit=0 nowatchdog";
const NICENESS = "10";
const CONSOLE_LINES_ON_FAILURE = 20;

export class DebianNode implements NetworkPlace {
  readonly name = DEBIAN_NODE.name;
  readonly kernel: DebianKernel;
  readonly #topology: Topology;

  constructor(topology: Topology, kernel: DebianKernel) {
    this.#topology = topology;
    this.kernel = kernel;
  }

  get consoleLog(): string {
    return SWITCH.logPath(this.name);
  }

  /** Makes its disk, with these images on it, and returns once it has booted. It ends with the lab. */
  async start(archives: readonly string[]): Promise<void> {
    const topology = this.#topology;
    const system = await debianSystem();
    mkdirSync(this.#path());
    await run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", this.#path("key")]);
    await makeDisk(this.#path("disk"), { system, topology, archives, publicKey: this.#path("key.pub") });

    const cards = segmentsOf(topology).map(({ name, mtu }, index) => ({
      port: `${this.name}-${name}`,
      bridge: name,
      mtu,
      mac: macAddress(DEBIAN_NODE.number, index),
    }));
    await addPorts(cards);
    const commandLine = `root=/dev/vda rw ${KERNEL_TUNING} ${topology.options.debianCmdline}`;
    await SWITCH.startDaemon(this.name, [
      ...["nice", "-n", NICENESS],
      ...qemuCommand({
        ...bootFiles(system, this.kernel),
        cpu: CPU,
        memoryMib: MEMORY_MIB,
        commandLine,
        cards,
      }),
      ...["-drive", `file=${this.#path("disk")},format=raw,if=virtio,cache=unsafe`],
      ...["-device", "virtio-rng-pci"],
    ]);
    await this.#awaitBoot();
  }

  /** Returns once it has booted again. */
  async reboot(): Promise<void> {
    const before = await this.#bootId();
    // The delay lets SSH end first.
    await this.run(["systemd-run", "--on-active=2", "--timer-property=AccuracySec=1", "systemctl", "reboot"]);
    await this.#awaitBoot(before);
  }

  /** The command that runs one of the machine's own programs there, as root. */
  inNetwork(command: Command): Command {
    // Nothing but the lab is on this network, so there is no host key to check.
    const options = [
      "StrictHostKeyChecking=no",
      "UserKnownHostsFile=/dev/null",
      "BatchMode=yes",
      "LogLevel=ERROR",
    ];
    // The default key exchange takes seconds under emulation.
    options.push("KexAlgorithms=curve25519-sha256", "ConnectTimeout=120", "ServerAliveInterval=60");
    return SWITCH.inNetwork([
      ...["ssh", "-F", "none", "-i", this.#path("key"), ...options.map((option) => `-o${option}`)],
      `root@${addressOn(this.#topology.management, DEBIAN_NODE, 4)}`,
      shellLine(command),
    ]);
  }

  run(command: Command, options?: RunOptions): Promise<string> {
    return run(this.inNetwork(command), options);
  }

  async writeFile(path: string, content: string): Promise<void> {
    await this.run(["sh", "-c", 'umask 077; cat >"$0"', path], { input: content });
  }

  async hasImage(name: string): Promise<boolean> {
    return (await this.run([...CTR_IMAGES, "list", "--quiet"])).split("\n").includes(name);
  }

  async importImage(archive: string): Promise<void> {
    await this.run([...CTR_IMAGES, "import", "-"], { input: createReadStream(archive) });
  }

  #bootId(): Promise<string> {
    return this.run(["cat", "/proc/sys/kernel/random/boot_id"]);
  }

  async #awaitBoot(earlier?: string): Promise<void> {
    try {
      await waitFor(
        `${this.name} to boot`,
        async () => (await this.#bootId()) !== earlier,
        EMULATION_PATIENCE,
      );
    } catch (error) {
      const end = lastLines(readFileSync(this.consoleLog, "utf8"), CONSOLE_LINES_ON_FAILURE);
      (error as Error).message += `\n--- its console\n${end}`;
      throw error;
    }
  }

  #path(...parts: string[]): string {
    return statePath(this.name, ...parts);
  }
}
