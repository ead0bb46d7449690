import { isIP } from "node:net";
import type { AeroPeer } from "../../../api/kinds.ts";
import { FIRST_PORT, linkPorts } from "../../../api/names.ts";
import { UntrustedKeyError } from "../../../link/trust/tls.ts";
import { messageOf } from "../../../process/errors.ts";
import { Refused } from "../session.ts";
import { Refusal } from "./messages.ts";

const RETRY_MS = { first: 500, longest: 8_000 } as const;
const MAX_AT_ONCE = 16;

export interface Target {
  readonly host: string;
  readonly port: number;
  /** The Relay that listens there, if we know. */
  relayId?: number;
}

interface Attempts extends Target {
  busy: boolean;
  nextAt: number;
  delayMs: number;
  failure?: Refusal;
}

/**
 * A Dialer decides when to dial which of a peer's endpoints, with a back-off for each. It has no timer and does no
 * I/O of its own: the peering controller calls `run`.
 */
export class Dialer {
  readonly #dial: (target: Target) => Promise<number>;
  #targets = new Map<string, Attempts>();

  /** `dial` resolves with the ID of the Relay that has accepted the connection. */
  constructor(dial: (target: Target) => Promise<number>) {
    this.#dial = dial;
  }

  /** The most telling failure: a Relay's refusal says more than an address that is silent. */
  get failure(): Refusal | undefined {
    const rank = ({ reason }: Refusal): number => ["UntrustedKey", "Unreachable"].indexOf(reason);
    return [...this.#targets.values()]
      .flatMap(({ failure }) => failure ?? [])
      .sort((a, b) => rank(a) - rank(b))[0];
  }

  run(targets: readonly Target[], isConnected: (relayId: number) => boolean): void {
    const before = this.#targets;
    this.#targets = new Map();
    for (const target of targets) {
      const key = `${target.host} ${target.port}`;
      const known = this.#targets.get(key) ??
        before.get(key) ?? { ...target, busy: false, nextAt: 0, delayMs: RETRY_MS.first };
      known.relayId = target.relayId ?? known.relayId;
      this.#targets.set(key, known);
    }
    const all = [...this.#targets.values()];
    for (const target of all) {
      if (target.relayId !== undefined && isConnected(target.relayId))
        Object.assign(target, { failure: undefined, delayMs: RETRY_MS.first });
    }
    const due = all
      .filter(
        ({ busy, nextAt, relayId }) => !busy && nextAt <= performance.now() && !isConnected(relayId ?? 0),
      )
      .sort((a, b) => a.nextAt - b.nextAt);
    for (const target of due.slice(0, MAX_AT_ONCE - all.filter(({ busy }) => busy).length))
      void this.#attempt(target);
  }

  async #attempt(target: Attempts): Promise<void> {
    target.busy = true;
    try {
      target.relayId = await this.#dial(target);
      target.failure = undefined;
    } catch (error) {
      if (error instanceof Refused) target.relayId = error.relayId;
      target.failure = explain(target, error);
    }
    target.busy = false;
    target.nextAt = performance.now() + target.delayMs * (1 + Math.random() / 2);
    target.delayMs = Math.min(2 * target.delayMs, RETRY_MS.longest);
  }
}

/** Lists the endpoints of the spec, and those that the peer has described. */
export function targetsOf({ spec, status }: AeroPeer): Target[] {
  const { port = FIRST_PORT, relays = [] } = status?.remote ?? {};
  const listed = relays.flatMap(({ id: relayId, addresses, publicAddresses = [] }) =>
    [...publicAddresses, ...addresses].map((host) => ({ host, port: linkPorts(port).peering, relayId })),
  );
  return [...(spec.endpoints ?? []).map(parseTarget), ...listed];
}

/** The API server has checked the form. */
function parseTarget(text: string): Target {
  const [, host = text, port] = isIP(text) ? [] : (/^\[?(.*?)\]?(?::(\d+))?$/.exec(text) ?? []);
  return { host, port: port === undefined ? linkPorts(FIRST_PORT).peering : Number(port) };
}

function explain({ host, port }: Target, error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error.reason === "Duplicate" ? undefined : error;
  if (error instanceof UntrustedKeyError)
    return new Refusal("UntrustedKey", `The Relay at ${host} holds none of the peer's keys`);
  const cause = (error as NodeJS.ErrnoException).code ?? messageOf(error);
  return new Refusal("Unreachable", `Cannot reach ${host} on TCP port ${port}: ${cause}`);
}
