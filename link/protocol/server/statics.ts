/**
 * `ServerStatics` binds the fixed prefixes of Clients that use no DHCPv6. Such a Client's signed probe takes
 * the place of a Rebind (draft-templin-aerolink-55 §3.25).
 */

import { aeroAddress } from "../../wire/aero/aero-address.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import type { LeaseQuestion } from "../effects.ts";
import type { LeaseAnswer } from "../model.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { RoleContext } from "../role-context.ts";
import type { ServerBindings } from "./bindings.ts";

/** Ours: how long the database is left alone after it did not grant a prefix. */
const RETRY_MS = 2_000;

export class ServerStatics {
  readonly #context: RoleContext;
  readonly #bindings: ServerBindings;
  // Both have at most one entry for each static lease of the enrolments.
  readonly #open = new Map<LeaseQuestion, Origin>();
  readonly #busyHolders = new Set<string>();

  constructor(context: RoleContext, bindings: ServerBindings) {
    this.#context = context;
    this.#bindings = bindings;
  }

  hear(origin: Origin): void {
    const { sender: nodeId, proven, peer: from } = origin;
    const terms = proven ? this.#context.keyring.find(nodeId)?.terms : undefined;
    if (!terms) return;
    for (const { holderId: id, prefix } of terms.staticLeases) {
      if (this.#busyHolders.has(id) || this.#bindings.has(id, nodeId, prefix)) continue;
      const requester = { client: terms.name, holder: { id }, from, nodeId, proven };
      const question = { operation: "confirm", requester, prefixes: [prefix] } as const;
      this.#busyHolders.add(id);
      this.#open.set(question, origin);
      this.#context.emit({ kind: "ask", question });
    }
  }

  /** Returns false if the question is not one of ours. */
  answer(question: LeaseQuestion, answer: LeaseAnswer): boolean {
    const origin = this.#open.get(question);
    if (!origin) return false;
    const { id } = question.requester.holder;
    this.#open.delete(question);
    this.#context.after(answer.kind === "granted" ? 0 : RETRY_MS, () => this.#busyHolders.delete(id));
    for (const delegation of answer.kind === "granted" ? answer.delegations : []) {
      this.#bindings.bind({ id }, origin.sender, delegation, 0);
      this.#context.monitor.register(origin.sender, origin, ONLY_LINK);
      this.#context.monitor.watch(origin.sender, aeroAddress(delegation.prefix.address));
    }
    return true;
  }
}
