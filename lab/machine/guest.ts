/**
 * A host of the lab that runs Debian's own kernel, under QEMU's emulation. It has the tunnel drivers that the
 * machine's kernel may lack, and is the oldest kernel that Aerolink is tried on.
 */
import type { Family } from "../../link/wire/ip/address.ts";
import { uninterrupted } from "../../process/interrupt.ts";
import { guestImage } from "../images/guest.ts";
import type { Lab } from "../lab.ts";
import { type Command, type Job, type RunOptions, run, SEARCH_PATH, startUntil } from "../support/run.ts";
import { addressOn, type Segment } from "../topology.ts";
import { ipBatch, SWITCH } from "./network.ts";
import { addPorts, macAddress, qemuCommand, shellLine } from "./qemu.ts";
import type { NetworkPlace } from "./sandbox.ts";

/** No node or host has it. */
const HOST = { number: 252 };
const PORT = "guest-eth0";
const SHELL_PORT = 2222;
const LIFETIME_SECONDS = 1800;
const EXIT_MARK = "exit status of the guest's command: ";
/** Sends $0 to the shell at $1, passes its output on line by line, and ends as it did. */
const CALL = `printf '%s\\n' "$0" | socat -t ${LIFETIME_SECONDS} - "$1,shut-none" | {
  while IFS= read -r line; do case $line in "$2"*) exit "\${line#"$2"}" ;; *) printf '%s\\n' "$line" ;; esac; done
  exit 255
}`;

export class Guest implements NetworkPlace, AsyncDisposable {
  readonly name = "guest";
  readonly #underlay: Segment;
  #qemu: Job | undefined;

  /** On the first underlay. One runs at a time. */
  static async boot(lab: Lab): Promise<Guest> {
    if (process.arch !== "x64")
      throw new Error("The lab's guest runs the machine's programs, and so needs an x86-64 machine");
    const guest = new Guest(lab.topology.underlays[0]);
    const files = await guestImage();
    const commandLine = `panic=-1 ipv4=${guest.address(4)}/24 ipv6=${guest.address(6)}/64 port=${SHELL_PORT}`;
    const { name: bridge, mtu } = guest.#underlay;
    const cards = [{ port: PORT, bridge, mtu, mac: macAddress(HOST.number, 0) }];
    await addPorts(cards);
    const qemu = [
      ...["timeout", `${LIFETIME_SECONDS}`],
      ...qemuCommand({ ...files, cpu: "max", memoryMib: 1024, commandLine, cards }),
      "-no-reboot",
      ...["-virtfs", "local,path=/,mount_tag=machine,security_model=none,readonly=on,multidevs=remap"],
    ];
    try {
      guest.#qemu = await startUntil(SWITCH.inNetwork(qemu), /listening on/);
      return guest;
    } catch (error) {
      await guest[Symbol.asyncDispose]();
      throw error;
    }
  }

  private constructor(underlay: Segment) {
    this.#underlay = underlay;
  }

  address(family: Family): string {
    return addressOn(this.#underlay, HOST, family);
  }

  /** It has no standard input, its errors come with its output, and stopping it leaves it running in the guest. */
  inNetwork(command: Command): Command {
    const words = shellLine(["env", `PATH=${SEARCH_PATH}`, ...command]);
    const script = `${words} </dev/null; echo ${shellLine([EXIT_MARK])}$?; exit`;
    return SWITCH.inNetwork(["sh", "-c", CALL, script, `TCP4:${this.address(4)}:${SHELL_PORT}`, EXIT_MARK]);
  }

  run(command: Command, options?: RunOptions): Promise<string> {
    return run(this.inNetwork(command), options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return uninterrupted(async () => {
      await this.#qemu?.stop();
      await ipBatch(SWITCH, [`link delete ${PORT}`]);
    });
  }
}
