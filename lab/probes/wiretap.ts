/** Looks for pods' traffic in every byte that crosses the lab's switch, whatever its protocol or port. */
import { randomBytes, randomUUID } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { addressBytes, parseAddress } from "../../link/wire/ip/address.ts";
import { waitFor } from "../../process/wait.ts";
import type { Lab } from "../lab.ts";
import { SWITCH } from "../machine/network.ts";
import { startUntil } from "../support/run.ts";
import { gatewayOn } from "../topology.ts";
import { ping } from "./traffic.ts";

/** Bytes for pods to send, which nothing else would. */
export class Marker {
  /** As long as a pattern of ping's can be. */
  readonly bytes = randomBytes(16);

  /** They make ping fill its packets with the marker. */
  get flags(): string[] {
    return ["-p", this.bytes.toString("hex")];
  }
}

export class Recording {
  readonly #bytes: Buffer;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  /** Which of these it holds. A pod's IPv6 address gives away a quoted header, which has no payload. */
  find(marker: Marker, addresses: readonly string[]): string[] {
    const found = addresses.filter((address) => this.#bytes.includes(addressBytes(parseAddress(address))));
    return this.#bytes.includes(marker.bytes) ? ["the payload", ...found] : found;
  }
}

/** The management network is included, since a packet that escaped by a default route could take it. */
export async function wiretap(lab: Lab, action: () => Promise<unknown>): Promise<Recording> {
  const file = SWITCH.path(`${randomUUID()}.pcap`);
  const tcpdump = await startUntil(
    SWITCH.inNetwork([
      ...["tcpdump", "--interface=any", "--direction=in", "--packet-buffered", "--buffer-size=131072"],
      ...["--relinquish-privileges=root", "-w", file],
    ]),
    /listening on/,
  );
  try {
    await action();
    await drain(lab, file);
    const { stderr } = await tcpdump.stop();
    if (!/^0 packets dropped by kernel/m.test(stderr))
      throw new Error(`The capture is incomplete:\n${stderr}`);
    return new Recording(readFileSync(file));
  } finally {
    await tcpdump.stop();
    rmSync(file, { force: true });
  }
}

/** tcpdump discards what it has not yet read when it is stopped, so wait until it has written a later packet. */
async function drain(lab: Lab, file: string): Promise<void> {
  const last = new Marker();
  const gateway = gatewayOn(lab.topology.management, 4);
  await Promise.all(lab.nodes.map((node) => ping(node, gateway, { count: 1, flags: last.flags })));
  await waitFor("the capture to be written", () => readFileSync(file).includes(last.bytes));
}
