/**
 * An echo probe is an ICMP echo through a configured tunnel: its health check. The circuit breaker of RFC 7510 §5
 * goes by how many of them are lost.
 */

import type { Millis } from "../../core/timers.ts";
import type { HealthCheck } from "../../wire/encap/tunnel-plan.ts";
import { buildEchoRequest } from "../../wire/ip/icmp-message.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import type { PathState } from "../effects.ts";
import { type ProbeKind, Prober, UNPADDED } from "../paths/prober.ts";
import type { TunnelContext } from "./model.ts";
import type { TunnelPath } from "./tunnel-path.ts";

export type HealthState = PathState | "tripped";

const TOKEN_BYTES = 8;

export class EchoProbe implements ProbeKind {
  /** Ours: the breaker looks at this many echoes. */
  readonly rememberedRounds = 20;
  readonly prober: Prober;
  readonly #context: TunnelContext;
  readonly #check: HealthCheck;
  readonly #path: TunnelPath | undefined;
  #sent = 0;
  #trippedUntil: Millis = -Infinity;

  constructor(context: TunnelContext, check: HealthCheck, path: TunnelPath | undefined) {
    this.prober = new Prober(context, this);
    this.#context = context;
    this.#check = check;
    this.#path = path;
  }

  get health(): HealthState {
    return this.#context.now < this.#trippedUntil ? "tripped" : this.prober.state;
  }

  interval(): number {
    return this.#check.intervalMs;
  }

  beginRound(): readonly number[] {
    const { prober } = this;
    const breaker = this.#check.circuitBreaker;
    if (prober.state === "down") this.#path?.encapsulation.reset?.();
    if (
      breaker &&
      this.health === "up" &&
      100 * prober.unanswered > breaker.lossPercent * this.rememberedRounds
    ) {
      this.#trippedUntil = this.#context.now + 1000 * breaker.holdSeconds;
      prober.forgetUnanswered();
    }
    return UNPADDED;
  }

  send(): string {
    const { source, destination } = this.#check;
    const token = this.#context.environment.randomBytes(TOKEN_BYTES);
    this.#path?.send(parseIp(buildEchoRequest(source, destination, this.#sent++, token)) as IpPacket);
    return token.toString("hex");
  }

  onAnswer(_size: number, was: PathState): boolean {
    // What was lost while the far end was away is no sign of congestion.
    if (was !== "up") this.prober.forgetUnanswered();
    return true;
  }
}
