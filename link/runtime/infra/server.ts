import { RouteAnnouncers } from "../../bgp/announcers.ts";
import type { Effect, LeaseQuestion } from "../../protocol/effects.ts";
import type { LeaseAnswer, LeaseStore } from "../../protocol/model.ts";
import { Server } from "../../protocol/server/server.ts";
import type { UnderlayDatagram } from "../../underlay/ip/underlay-socket.ts";
import { type Address, familyOf, type Prefix } from "../../wire/ip/address.ts";
import { answerDiscovery, anycastAddresses } from "../../wire/omni/messages/discovery.ts";
import type { Readings } from "../metrics.ts";
import type { RuntimeConfig } from "../role-runtime.ts";
import { type InfraOptions, InfraRuntime } from "./infra.ts";

export interface ServerOptions extends InfraOptions {
  readonly store: LeaseStore;
}

/** A Server, with its lease database and its BGP sessions to the Relays. */
export class ServerRuntime extends InfraRuntime<Server> {
  readonly #store: LeaseStore;
  readonly #announcer: RouteAnnouncers;

  static async start(options: ServerOptions): Promise<ServerRuntime> {
    const { id, port, config, runDir, bgp, log } = options;
    const announcer = await RouteAnnouncers.start({
      self: { id, port, addresses: config.addresses },
      runDir,
      ...bgp,
      log,
    });
    try {
      return new ServerRuntime(options, announcer);
    } catch (error) {
      await announcer.stop();
      throw error;
    }
  }

  private constructor(options: ServerOptions, announcer: RouteAnnouncers) {
    super(options, "server", (roleOptions) => new Server({ ...roleOptions, id: options.id }));
    this.#store = options.store;
    this.#announcer = announcer;
    announcer.configure(this.self, options.config.settings.relays, options.config.settings.relaySets);
    this.begin();
  }

  override configure(config: RuntimeConfig): void {
    super.configure(config);
    this.#announcer.configure(this.self, config.settings.relays, config.settings.relaySets);
  }

  /** The lease has left the database: stop routing it. */
  revoke(holderId: string, prefix: Prefix): void {
    this.run((now) => this.role.revoke(now, holderId, prefix));
  }

  override async stop(): Promise<void> {
    await super.stop();
    await this.#announcer.stop();
  }

  protected override isAnycast(local: Address): boolean {
    const { omni, servicePrefixes } = this.config.settings;
    return omni !== undefined && anycastAddresses(omni, servicePrefixes).includes(local);
  }

  /** A public address comes first: the asker may be anywhere. */
  protected override answerDiscovery(
    { payload, peer }: UnderlayDatagram,
    own: readonly Address[],
  ): Buffer | undefined {
    const { omni, servicePrefixes, servers } = this.config.settings;
    const { id } = this.self;
    const translated = servers.find((server) => server.id === id)?.publicEndpoints ?? [];
    const address = [...translated.map((it) => it.address), ...own].find(
      (it) => familyOf(it) === familyOf(peer.address),
    );
    if (!omni || address === undefined) return undefined;
    return answerDiscovery(payload, peer, { id, address, servicePrefixes }, omni);
  }

  protected readings(): Readings {
    return { bgpSessions: this.#announcer.sessionCount, bgpNeighbors: this.config.settings.relays.length };
  }

  protected apply(effect: Effect): void {
    if (effect.kind === "ask") void this.#ask(effect.question);
    else if (effect.kind === "announce") this.#announcer.announce(effect.delegation);
    else if (effect.kind === "withdraw") this.#announcer.withdraw(effect.prefix);
  }

  async #ask(question: LeaseQuestion): Promise<void> {
    const answer = await this.#consult(question).catch((err: unknown): LeaseAnswer => {
      this.log.error({ err }, "the lease database failed");
      return { kind: "unavailable", message: `the lease database failed: ${err}` };
    });
    this.handlePacket((now) => this.role.answer(now, question, answer));
  }

  async #consult(question: LeaseQuestion): Promise<LeaseAnswer> {
    const { requester } = question;
    if (question.operation === "allocate") return this.#store.allocate(requester, question.wants);
    if (question.operation === "confirm") return this.#store.confirm(requester, question.prefixes);
    return this.#store.release(requester);
  }
}
