import { isDeepStrictEqual } from "node:util";
import type { Netlink } from "../../../link/datapath/netlink/index.ts";
import type { Held } from "../../../link/protocol/client/client.ts";
import { protocolOf } from "../../../link/protocol/model.ts";
import type { ClientRuntime, ClientRuntimeOptions } from "../../../link/runtime/client/client.ts";
import { settleAll } from "../../../process/attempts.ts";
import { messageOf } from "../../../process/errors.ts";
import { refusal, unavailable } from "../../protocol/methods.ts";
import { vethName } from "../../protocol/names.ts";
import type { LinkSpec } from "../cluster/link-spec.ts";
import { parseMac } from "../pods/mac.ts";
import type { Allocation } from "../state/allocation.ts";
import type { Leftover, StateStore } from "../state/state-store.ts";

export interface Membership {
  readonly spec: LinkSpec;
  /** Unset while it starts, or if it could not. */
  readonly client?: ClientRuntime;
  readonly failure?: string;
}

export type StartRuntime = (
  options: Pick<ClientRuntimeOptions, "link" | "port" | "config" | "held" | "onLost" | "admits">,
) => Promise<ClientRuntime>;

export interface MembershipOptions extends Pick<ClientRuntimeOptions, "onLost" | "admits" | "log"> {
  readonly store: StateStore;
  readonly netlink: Netlink;
  readonly startRuntime: StartRuntime;
  /** A Client has started, changed its settings or gone. */
  readonly onChange: () => void;
}

/** How long a ready link gets to deliver a Release before its holder is forgotten. */
export const RELEASE_GRACE_MS = 120_000;
export const NOT_SYNCED = "the agent has not yet read its links from the API server";

/**
 * Memberships runs one AERO Client for each link that the node is on, and starts, reconfigures and stops it as the
 * link changes.
 */
export class Memberships {
  readonly #options: MembershipOptions;
  readonly #byName = new Map<string, Membership>();
  /** For each leftover, since when its links have been ready. */
  readonly #deliveringSince = new WeakMap<Leftover, number>();
  #synced = false;

  constructor(options: MembershipOptions) {
    this.#options = options;
  }

  /** Whether every link has had its first try at starting. */
  get synced(): boolean {
    return this.#synced;
  }

  get(link: string): Membership | undefined {
    return this.#byName.get(link);
  }

  all(): Membership[] {
    return [...this.#byName.values()];
  }

  /** Throws a `CallError` that says why the link has no Client. `askedBy` is what named the link. */
  running(link: string, askedBy?: string): { readonly spec: LinkSpec; readonly client: ClientRuntime } {
    const { spec, client, failure } = this.#byName.get(link) ?? {};
    if (spec && client) return { spec, client };
    if (spec) throw unavailable(failure ?? `the node is still joining link ${link}`);
    if (!this.#synced) throw unavailable(NOT_SYNCED);
    const origin = askedBy ? ` (${askedBy})` : "";
    const causes = "there is no such AeroLink, or its nodeSelector leaves the node out";
    throw refusal(`this node is not on link ${link}${origin}: ${causes}`);
  }

  /** `specs` is a full list. One link's failure holds up no other. */
  async sync(specs: readonly LinkSpec[]): Promise<void> {
    const wanted = new Set(specs.map(({ name }) => name));
    // Running pods keep a link alive, so deleting an AeroClient by mistake cuts nobody off.
    const leaving = this.all().filter(
      ({ spec }) => !wanted.has(spec.name) && this.#options.store.pods(spec.name).length === 0,
    );
    try {
      await settleAll([...leaving.map((it) => this.#leave(it)), ...specs.map((spec) => this.#join(spec))]);
    } finally {
      if (!this.#synced) this.#options.onChange();
      this.#synced = true;
    }
    // What the node held on a link that it left while the agent was down.
    const { store } = this.#options;
    for (const { holder, link, sandbox } of [...store.allocations(), ...store.reserves()]) {
      if (!sandbox && !this.#byName.has(link)) store.forget(holder.id);
    }
  }

  /** Gives up a holder's lease: now, or when its link's Client starts. */
  release(leftover: Leftover): void {
    this.#options.store.retire(leftover);
    for (const { client } of this.#linksOf(leftover)) client?.release(leftover.holder.id);
  }

  forgetReleased(now: number): void {
    if (!this.#synced) return;
    for (const leftover of this.#options.store.leftovers()) {
      const since = this.#deliveringSince.get(leftover) ?? now;
      const ready = this.#linksOf(leftover).every(({ client }) => client && !client.whyNotReady());
      if (!ready) this.#deliveringSince.delete(leftover);
      else if (now - since < RELEASE_GRACE_MS) this.#deliveringSince.set(leftover, since);
      else this.#options.store.forget(leftover.holder.id);
    }
  }

  async stop(): Promise<void> {
    await settleAll(this.all().flatMap(({ client }) => client?.stop() ?? []));
  }

  async #join(spec: LinkSpec): Promise<void> {
    const { spec: before, client, failure } = this.#byName.get(spec.name) ?? {};
    if (client && before && canReconfigure(before, spec)) {
      if (isDeepStrictEqual(before, spec)) return;
      client.configure(spec.config);
      this.#byName.set(spec.name, { spec, client });
      this.#options.onChange();
      return;
    }
    this.#byName.set(spec.name, { spec, failure });
    try {
      // The new Client keeps the old one's delegations, as over a restart of the agent.
      await client?.stop();
      await this.#start(spec);
    } catch (cause) {
      const message = `cannot join link ${spec.name}: ${messageOf(cause)}`;
      this.#byName.set(spec.name, { spec, failure: message });
      throw new Error(message, { cause });
    }
  }

  async #start(spec: LinkSpec): Promise<void> {
    const { store, startRuntime, onLost, admits, log } = this.#options;
    const { name: link, ports, config } = spec;
    const leftovers = (): Leftover[] => store.leftovers().filter((it) => (it.link ?? link) === link);
    const held = [
      ...store.allocations(link).map((it) => this.#restore(it)),
      ...store.reserves(link),
      ...leftovers().map(emptyHanded),
    ];
    const client = await startRuntime({ link, port: ports.client, config, held, onLost, admits });
    this.#byName.set(link, { spec, client });
    // Listed anew: a DEL may have come while the Client started.
    for (const { holder } of leftovers()) client.release(holder.id);
    log.info({ link, port: ports.client, pods: store.pods(link).length }, "joined the link");
    this.#options.onChange();
  }

  async #leave({ spec, client }: Membership): Promise<void> {
    this.#byName.delete(spec.name);
    await client?.remove();
    this.#options.log.info({ link: spec.name }, "left the link");
    this.#options.onChange();
  }

  #restore(allocation: Allocation): Held {
    const { holder, delegations, sandbox } = allocation;
    if (!sandbox) return { holder, delegations, attachment: { kind: "host" } };
    const veth = this.#options.netlink.getLink(vethName(holder.id));
    if (!veth) return emptyHanded(allocation);
    return {
      holder,
      delegations: sandbox.standby ? [] : delegations,
      attachment: { kind: "pod", ifindex: veth.index, mac: parseMac(sandbox.mac) },
    };
  }

  #linksOf({ link }: Leftover): Membership[] {
    return this.all().filter(({ spec }) => (link ?? spec.name) === spec.name);
  }
}

/** A Client reads these only when it starts. The keyring is another when the link has been replaced or has a new identity. */
function canReconfigure(before: LinkSpec, after: LinkSpec): boolean {
  return (
    protocolOf(before.config.settings) === protocolOf(after.config.settings) &&
    before.ports.client === after.ports.client &&
    before.config.keyring === after.config.keyring
  );
}

/** Its old prefixes may be another's by now, so the Client learns only whom to release. */
function emptyHanded({ holder }: Leftover): Held {
  return { holder, delegations: [], attachment: { kind: "host" } };
}
