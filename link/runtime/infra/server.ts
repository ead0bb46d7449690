import { RouteAnnouncers } from "../../bgp/announcers.ts";
import type { LeaseQuestion } from "../../protocol/effects.ts";
import type { LeaseAnswer, LeaseStore } from "../../protocol/model.ts";
import { Server } from "../../protocol/server/server.ts";
import type { Prefix } from "../../wire/ip/address.ts";
import type { BatchedEffect } from "../batches.ts";
import { publish } from "../publish.ts";
import type { RuntimeConfig } from "../role-config.ts";
import type { RoleRuntime } from "../role-runtime.ts";
import { answerAnycast } from "./anycast.ts";
import { createInfraRuntime, describeSelf, type InfraOptions } from "./infra.ts";

export interface ServerOptions extends InfraOptions {
  readonly store: LeaseStore;
}

/** A Server runtime runs a Server, with its lease database and its BGP sessions to the Relays. */
export class ServerRuntime {
  readonly #options: ServerOptions;
  readonly #runtime: RoleRuntime<Server>;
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
    const { id } = options;
    this.#options = options;
    this.#announcer = announcer;
    const runtime = createInfraRuntime(options, {
      name: "server",
      create: (roleOptions) => new Server({ ...roleOptions, id }),
      apply: (effect) => this.#apply(effect),
      intercept: (datagram, arrival) => answerAnycast(this.#runtime, id, datagram, arrival),
    });
    this.#runtime = runtime;
    publish(runtime, options, {
      health: () => ({ notReady: this.whyNotReady() }),
      readings: () => ({
        bgpSessions: announcer.sessionCount,
        bgpNeighbors: runtime.config.settings.relays.length,
      }),
    });
    this.#configureBgp(options.config);
    runtime.start();
  }

  configure(config: RuntimeConfig): void {
    this.#runtime.configure(config);
    this.#configureBgp(config);
  }

  /** The lease has left the database: stop routing it. */
  revoke(holderId: string, prefix: Prefix): void {
    const { loop, role } = this.#runtime;
    loop.run((now) => role.revoke(now, holderId, prefix));
  }

  whyNotReady(): string | undefined {
    return this.#runtime.whyNotReady();
  }

  async stop(): Promise<void> {
    await this.#runtime.stop();
    await this.#announcer.stop();
  }

  #configureBgp(config: RuntimeConfig): void {
    const { relays, relaySets } = config.settings;
    this.#announcer.configure(describeSelf(this.#options, config), relays, relaySets);
  }

  #apply(effect: BatchedEffect): void {
    if (effect.kind === "ask") void this.#ask(effect.question);
    else if (effect.kind === "announce") this.#announcer.announce(effect.delegation);
    else if (effect.kind === "withdraw") this.#announcer.withdraw(effect.prefix);
  }

  async #ask(question: LeaseQuestion): Promise<void> {
    const answer = await this.#consult(question).catch((err: unknown): LeaseAnswer => {
      this.#options.log.error({ err }, "the lease database failed");
      return { kind: "unavailable", message: `the lease database failed: ${err}` };
    });
    const { loop, role } = this.#runtime;
    loop.handlePacket((now) => role.answer(now, question, answer));
  }

  async #consult(question: LeaseQuestion): Promise<LeaseAnswer> {
    const { store } = this.#options;
    const { requester } = question;
    if (question.operation === "allocate") return store.allocate(requester, question.wants);
    if (question.operation === "confirm") return store.confirm(requester, question.prefixes);
    return store.release(requester);
  }
}
