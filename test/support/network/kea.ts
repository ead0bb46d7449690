/** ISC's Kea, as the stock DHCPv6 server. */
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { formatPrefix, parseAddress } from "../../../link/wire/ip/address.ts";
import { eventually } from "../eventually.ts";

export interface KeaPlace {
  /** Turns a command into one that runs where Kea is to run. */
  enter(command: string[]): string[];
  /** A folder that is the same there and here. */
  readonly shared: string;
  readonly device: string;
  readonly address: string;
}

export class Kea implements AsyncDisposable {
  readonly #place: KeaPlace;
  readonly #dir: string;
  #child: ChildProcess | undefined;
  log = "";

  constructor(place: KeaPlace) {
    this.#place = place;
    this.#dir = mkdtempSync(join(place.shared, "kea-"));
  }

  /** Starts it, or starts it again, with these settings beside its interface and its lease file. */
  async start(settings: object, { forget = false } = {}): Promise<void> {
    await this.stop();
    const { device, address, enter } = this.#place;
    if (forget) rmSync(this.#path("leases.csv"));
    const Dhcp6 = {
      "interfaces-config": { interfaces: [`${device}/${address}`] },
      "lease-database": { type: "memfile", name: this.#path("leases.csv"), "lfc-interval": 0 },
      "data-directory": this.#dir,
      loggers: [{ name: "kea-dhcp6", severity: "INFO", output_options: [{ output: "stdout" }] }],
      ...settings,
    };
    writeFileSync(this.#path("kea.json"), JSON.stringify({ Dhcp6 }));
    const folders = ["PIDFILE", "LOCKFILE", "DHCP_DATA"].map((name) => `KEA_${name}_DIR=${this.#dir}`);
    const [program, ...args] = enter(["env", ...folders, "kea-dhcp6", "-c", this.#path("kea.json")]);
    this.log = "";
    this.#child = spawn(program, args);
    for (const stream of [this.#child.stdout, this.#child.stderr])
      stream.on("data", (text) => (this.log += text));
    await eventually(() => {
      if (!this.log.includes("DHCP6_STARTED")) throw new Error(`Kea has not started:\n${this.log}`);
    }, 15_000);
  }

  async stop(): Promise<void> {
    if (this.#child?.kill()) await once(this.#child, "exit");
    this.#child = undefined;
  }

  /** By prefix: when each delegation that it holds runs out, in seconds since 1970. */
  delegations(): Map<string, number> {
    const [header, ...rows] = readFileSync(this.#path("leases.csv"), "utf8").trim().split("\n");
    const held = new Map<string, number>();
    for (const row of rows) {
      const lease = Object.fromEntries(row.split(",").map((value, i) => [header.split(",")[i], value]));
      const prefix = formatPrefix({ address: parseAddress(lease.address), length: Number(lease.prefix_len) });
      if (lease.valid_lifetime === "0" || lease.state !== "0") held.delete(prefix);
      else held.set(prefix, Number(lease.expire));
    }
    return held;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop();
    rmSync(this.#dir, { recursive: true });
  }

  #path(name: string): string {
    return join(this.#dir, name);
  }
}

/** A subnet that delegates prefixes of `length` from `pool`. */
export function keaSubnet(id: number, subnet: string, length: number, pool = subnet): object {
  const [prefix, poolLength] = pool.split("/");
  return { id, subnet, "pd-pools": [{ prefix, "prefix-len": Number(poolLength), "delegated-len": length }] };
}
