/** `ServerEnrolments` removes the bindings and routes of a Client whose enrolment is revoked, gone or replaced. */
import type { EnrolmentId } from "../../trust/keyring.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Context } from "../context.ts";
import { isInfraNeighbor } from "../neighbor/neighbor.ts";
import type { NeighborCache } from "../neighbor/neighbor-cache.ts";
import type { ServerBindings } from "./bindings.ts";

const MAX_REMEMBERED_EXPULSIONS = 65_536;

export class ServerEnrolments {
  readonly #context: Context;
  readonly #bindings: ServerBindings;
  readonly #neighbors: NeighborCache;
  readonly #session: number;
  readonly #expulsions = new Map<NodeId, number>();
  /** The enrolment under which each Client in the table was last seen. */
  readonly #enrolments = new Map<NodeId, EnrolmentId>();

  constructor(context: Context, bindings: ServerBindings, neighbors: NeighborCache) {
    this.#context = context;
    this.#bindings = bindings;
    this.#neighbors = neighbors;
    this.#session = context.randomWord();
  }

  /**
   * Returns the session number to tell a Client. It changes whenever we have forgotten the Client, which then
   * binds all its leases again.
   */
  sessionOf(client: NodeId): number {
    return (this.#session + (this.#expulsions.get(client) ?? 0)) >>> 0;
  }

  reviewAll(): void {
    const { table } = this.#context;
    for (const { id } of table.neighbors()) this.review(id);
    for (const id of this.#enrolments.keys()) if (!table.neighbor(id)) this.#enrolments.delete(id);
  }

  /** Checks one Client. One that is enrolled anew may be another machine, so it loses its bindings too. */
  review(id: NodeId): void {
    const { table, keyring, authenticator } = this.#context;
    const neighbor = table.neighbor(id);
    if (!neighbor || isInfraNeighbor(neighbor)) return;
    const [before, enrolment] = [this.#enrolments.get(id), keyring.find(id)?.enrolment];
    const isUnenrolled = keyring.mode === "required" && enrolment === undefined && table.isForwardedTo(id);
    if (isUnenrolled || (before !== undefined && before !== enrolment) || authenticator.isRevoked(id))
      this.#expel(id);
    else if (enrolment !== undefined) this.#enrolments.set(id, enrolment);
  }

  #expel(id: NodeId): void {
    this.#bindings.removeAllOf(id);
    this.#neighbors.expel(id);
    this.#enrolments.delete(id);
    const count = (this.#expulsions.get(id) ?? 0) + 1;
    const [oldest = id] = this.#expulsions.size < MAX_REMEMBERED_EXPULSIONS ? [] : this.#expulsions.keys();
    this.#expulsions.delete(oldest);
    this.#expulsions.set(id, count);
  }
}
