/**
 * A Client that gets no answer from another Server asks us about it, in an NS whose target is that Server
 * (client/inquiries.ts). We answer at once that we do not know, and probe it. If it answers, we tell all who have
 * asked. So the loss of a Server costs us one small exchange for each Client, whatever the number of its pods.
 */

import type { Millis } from "../../core/timers.ts";
import { infraAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Solicitation } from "../../wire/nd/nd.ts";
import { listInfraNodes } from "../neighbor/infra-set.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { RoleContext } from "../role-context.ts";

/** Ours: how long the other Server is probed for, from the first inquiry about it. */
const WATCH_MS = 30_000;
/** Ours: an older inquiry is not answered again, since its Client will have heard from a Server that has returned. */
const INQUIRY_MS = 2_000;
/** Of those about one Server. A Client that finds no room asks again. */
const MAX_INQUIRIES = 4096;

interface Inquiry {
  readonly origin: Origin;
  readonly message: Solicitation;
  readonly at: Millis;
}

export class ServerInquiries {
  readonly #context: RoleContext;
  readonly #ownId: number;
  /** By the Server that they are about, and then by Client. */
  readonly #open = new Map<NodeId, Map<NodeId, Inquiry>>();

  constructor(context: RoleContext, ownId: number) {
    this.#context = context;
    this.#ownId = ownId;
  }

  probes(id: NodeId): boolean {
    return this.#open.has(id);
  }

  /** Returns false if it is an ordinary probe. */
  receive(origin: Origin, message: Solicitation): boolean {
    const { settings, table, monitor, now } = this.#context;
    const subject = settings.servers.filter(
      ({ id }) => id !== this.#ownId && infraAddress(id) === message.target,
    );
    const [server] = listInfraNodes(settings.identity, "server", subject);
    // A probe lists its sender's links. One that has another's target has only come to the wrong address.
    if (!server || message.options.links) return false;
    const inquiry = { origin, message, at: now };
    this.#reply(inquiry, false);
    const { nodeId } = server;
    const open = this.#open.get(nodeId);
    if (open && open.size >= MAX_INQUIRIES && !open.has(origin.sender)) return true;
    if (open?.size === 0) monitor.announce(nodeId);
    this.#open.set(nodeId, (open ?? new Map()).set(origin.sender, inquiry));
    if (open) return true;
    const release = table.retain(nodeId);
    const paths = monitor.paths(nodeId);
    if (paths && paths.target === undefined) paths.isOnlyWatched = true;
    monitor.fix(nodeId, server.endpoints);
    monitor.watch(nodeId, message.target);
    this.#context.after(WATCH_MS, () => {
      this.#open.delete(nodeId);
      release();
    });
    return true;
  }

  /** A neighbor has answered a probe. */
  hearFrom(id: NodeId): void {
    const open = this.#open.get(id);
    for (const inquiry of open?.values() ?? [])
      if (this.#context.now - inquiry.at < INQUIRY_MS) this.#reply(inquiry, true);
    open?.clear();
  }

  #reply({ origin, message: { source, target, options } }: Inquiry, known: boolean): void {
    this.#context.control.reply(origin, {
      kind: "advertisement",
      solicited: true,
      source: target,
      destination: source,
      target,
      options: { nonce: options.nonce, observed: { endpoint: origin.peer, known } },
    });
  }
}
