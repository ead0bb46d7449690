import type { Registry } from "prom-client";
import type { Handlers } from "../../../process/sockets/inspection-socket.ts";
import type { RoleQuestions } from "../../wire/inspection.ts";
import { parseAddress } from "../../wire/ip/address.ts";
import { DropFeed } from "./drops.ts";
import type { RoleInspector } from "./inspector.ts";

/** The most in one answer, which the process writes in one go. */
export const MAX_ROUTES = 20_000;

/** This answers the questions that come to a process's inspection socket, for all the roles that it runs. */
export class Inspection {
  readonly drops = new DropFeed();
  readonly #roles = new Set<RoleInspector>();

  /** Returns the function that takes it out again. */
  add(role: RoleInspector): () => void {
    this.#roles.add(role);
    return () => this.#roles.delete(role);
  }

  handlers(registry: Registry): Handlers<RoleQuestions> {
    return {
      stations: async (question, say) => {
        await Promise.all(this.#on().map(async (role) => say(await role.view(question))));
      },
      routes: ({ link, address, limit }, say) => {
        const matching = address === undefined ? undefined : parseAddress(address);
        for (const role of this.#on(link)) say(role.routes(Math.min(limit, MAX_ROUTES), matching));
      },
      trace: async ({ link, ...packet }, say) => {
        const [role] = this.#on(link);
        if (!role) throw new Error(`it has not joined link ${link}`);
        say(await role.trace(packet));
      },
      drops: (_, say, signal) => this.drops.watch(say, signal),
      metrics: async (_, say) => say(await registry.metrics()),
    };
  }

  #on(link?: string): RoleInspector[] {
    return [...this.#roles].filter((role) => (link ?? role.link) === role.link);
  }
}
