/** The stations of one process, for whoever asks about them. */
import type { Registry } from "prom-client";
import type { Handlers } from "../../../process/inspection-socket.ts";
import type { RoleQuestions } from "../../wire/inspection.ts";
import { parseAddress } from "../../wire/ip/address.ts";
import { DropFeed } from "./drops.ts";
import type { RoleInspector } from "./inspector.ts";

/** In one answer, which the process writes in one go. */
export const MAX_ROUTES = 20_000;

export class Inspection {
  readonly drops = new DropFeed();
  readonly #stations = new Set<RoleInspector>();

  /** Returns the function that takes it out again. */
  add(station: RoleInspector): () => void {
    this.#stations.add(station);
    return () => this.#stations.delete(station);
  }

  handlers(registry: Registry): Handlers<RoleQuestions> {
    return {
      stations: async (question, say) => {
        await Promise.all(this.#on().map(async (station) => say(await station.view(question))));
      },
      routes: ({ link, address, limit }, say) => {
        const matching = address === undefined ? undefined : parseAddress(address);
        for (const station of this.#on(link)) say(station.routes(Math.min(limit, MAX_ROUTES), matching));
      },
      trace: async ({ link, ...journey }, say) => {
        const [station] = this.#on(link);
        if (!station) throw new Error(`it has not joined link ${link}`);
        say(await station.trace(journey));
      },
      drops: (_, say, signal) => this.drops.watch(say, signal),
      metrics: async (_, say) => say(await registry.metrics()),
    };
  }

  #on(link?: string): RoleInspector[] {
    return [...this.#stations].filter((station) => (link ?? station.link) === station.link);
  }
}
