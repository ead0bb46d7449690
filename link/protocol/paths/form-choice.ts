/**
 * A form choice decides which forms one path sends in, under `encapsulation.type: auto`. Each end proves only its own
 * direction.
 *
 * A form is taken once its probe is answered. It is left when its probes go unanswered, or when they pass and data does
 * not. Silence alone cannot show the latter, since a flow may be one-way. So a Client that takes forms says, in each
 * answer to an ordinary probe, how long ago it last got data on that path.
 */
import { MAX_RETRY } from "../../core/constants.ts";
import type { Via } from "../../core/datagram.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import { FORMS, type Form } from "../../wire/encap/config.ts";
import { buildPiece, PIECE_KINDS, RANDOM_BYTES } from "../../wire/encap/form-probe.ts";
import { mayGoPlain } from "../../wire/encap/plain.ts";
import type { FormView } from "../../wire/inspection.ts";
import { type Addresses, FAMILIES, type Family, familyOf } from "../../wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import type { Context } from "../context.ts";
import type { PathForms } from "../neighbor/neighbor.ts";
import type { FormHolds, Hold } from "./form-holds.ts";
import { FormatProbe } from "./format-probe.ts";

/** Ours: a form in use is probed once in this many of the link's probe intervals. */
const ROUTINE_INTERVALS = 10;
/** Ours: the shortest wait for a probe's answer. */
const LEAST_PATIENCE_MS = 100;
/** Ours: covers the coarse clocks by which both kernels time their data. */
const CLOCK_SLACK_MS = 30;

/** A network sees only the outer headers of VXLAN, so one piece is enough for it. */
const PIECES = { plain: PIECE_KINDS, vxlan: PIECE_KINDS.slice(0, 1) } as const;
const SILENCE: Readonly<Record<Form, string>> = {
  plain: "probes from pods' addresses get no answer, as behind a firewall or a cloud's source check",
  vxlan: "its probes get no answer, so its UDP port may be blocked",
};

/** What a form choice needs to know of its path. */
export interface ChoiceOwner {
  readonly via: Via;
  /** Why the path can carry nothing but the link's own encapsulation. */
  whyUnsuited(): string | undefined;
  /** Two addresses whose traffic takes the path. */
  podAddresses(family: Family): Addresses | undefined;
  /** The largest outer packet that has crossed the path. */
  mtu(): number;
  sentAt(): Millis;
  roundTripMs(): number;
  askNeighbor(): void;
  changed(): void;
}

interface Candidate {
  readonly form: Form;
  readonly family: Family;
  readonly probe: FormatProbe;
}

/** Data that the neighbor has not got: when the first and the last of it was sent, and in how many of its answers. */
interface Loss {
  readonly since: Millis;
  readonly last: Millis;
  readonly reportedAt: Millis;
  readonly reports: number;
}

export class FormChoice {
  readonly #context: Context;
  readonly #owner: ChoiceOwner;
  readonly #holds: FormHolds;
  readonly #candidates: readonly Candidate[];
  /** Whether the neighbor's last answer said that it takes forms. */
  #isOffered: boolean;
  #promptedAt: Millis = -Infinity;
  /** Data that was sent before this says nothing of the present forms. */
  #changedAt: Millis;
  #loss: Loss | undefined;
  #asking: Timer | undefined;

  /** `kept` is what the table had before a restart. It stands until probes differ. */
  constructor(context: Context, holds: FormHolds, owner: ChoiceOwner, kept: PathForms | undefined) {
    this.#context = context;
    this.#owner = owner;
    this.#holds = holds;
    this.#isOffered = kept !== undefined;
    this.#changedAt = context.now;
    this.#candidates = FORMS.flatMap((form) =>
      FAMILIES.map((family) => this.#candidate(form, family, kept?.[form].includes(family) ?? false)),
    );
  }

  get probes(): FormatProbe[] {
    return this.#candidates.map(({ probe }) => probe);
  }

  /** Nothing if no form works. */
  get forms(): PathForms | undefined {
    const [plain, vxlan] = [this.#working("plain"), this.#working("vxlan")];
    if (plain.length + vxlan.length === 0) return undefined;
    const familiesOf = (some: readonly Candidate[]): Family[] => some.map(({ family }) => family);
    return { ...this.#owner.via, plain: familiesOf(plain), vxlan: familiesOf(vxlan) };
  }

  /** Probes what could work, and forgets what no longer can. */
  review(): void {
    for (const { form, family, probe } of this.#candidates) {
      if (this.#whyNot(form, family) === undefined) probe.prober.start();
      else probe.forget("probing");
    }
  }

  /** Probes every form now, also those that are not in use. */
  prompt(): void {
    this.#promptedAt = this.#context.now;
    for (const { probe } of this.#candidates) probe.prompt();
  }

  stop(): void {
    this.#asking?.cancel();
    for (const { probe } of this.#candidates) probe.forget("probing");
  }

  /** Takes the neighbor's answer to an ordinary probe. */
  hearNeighbor(quietMs: number | undefined): void {
    this.#isOffered = quietMs !== undefined;
    for (const { probe } of this.#candidates) probe.hearNeighbor();
    if (quietMs !== undefined && this.forms) this.#watchData(this.#context.now - quietMs + CLOCK_SLACK_MS);
  }

  /** The form that such a packet takes, if any, and why it takes none that is faster. */
  explain(ends: Addresses): FormView {
    const obstacles: FormView["obstacles"][number][] = [];
    for (const { form, family, probe } of this.#candidates) {
      if (family !== familyOf(ends.source)) continue;
      const silence = probe.verdict === "silent" ? SILENCE[form] : "its probes have yet to be answered";
      const why = this.#whyNot(form, family, ends) ?? (probe.isWorking ? undefined : silence);
      if (why === undefined) return { form, obstacles };
      obstacles.push({ form, why });
    }
    return { obstacles };
  }

  #candidate(form: Form, family: Family, isKept: boolean): Candidate {
    const owner = this.#owner;
    const probe = new FormatProbe(
      this.#context,
      {
        interval: () => this.#interval(candidate),
        patience: () => this.#patience(),
        send: (nonce) => this.#send(candidate, nonce),
        askNeighbor: () => owner.askNeighbor(),
        changed: (was) => (was === "working" ? this.#leave([candidate], "probes") : this.#noteChange()),
      },
      isKept ? "working" : "probing",
    );
    const candidate: Candidate = { form, family, probe };
    return candidate;
  }

  #working(form: Form): Candidate[] {
    return this.#candidates.filter((each) => each.form === form && each.probe.isWorking);
  }

  #whyNot(form: Form, family: Family, ends?: Addresses): string | undefined {
    const { config, environment, now } = this.#context;
    const { via } = this.#owner;
    if (!config.forms?.includes(form)) return "the link's protocol does not allow it";
    if (form === "plain" && ends && !isPlain(ends)) return "one of the two addresses is global";
    const why = this.#owner.whyUnsuited() ?? environment.whyNotForm?.(form, via, family);
    if (why) return why;
    // Routers may have fragmented a probe of this size, which they may not do to a packet in a form.
    if (this.#owner.mtu() <= IPV6_MIN_MTU)
      return `no packet of over ${IPV6_MIN_MTU} bytes has crossed the path`;
    if (!this.#isOffered) return "the neighbor takes no form, as a host or an older agent does not";
    const hold = this.#holds.find(now, via, form, family);
    if (!hold) return undefined;
    const fault = hold.cause === "data" ? "its probes passed, but data was lost" : SILENCE[form];
    return `${fault}; it is tried again in ${Math.ceil((hold.until - now) / 1000)} s`;
  }

  /** A verdict is renewed only while the path carries data, and only for the forms that some packets take. */
  #interval({ form, family, probe }: Candidate): number | undefined {
    const { now, settings } = this.#context;
    const routineMs = ROUTINE_INTERVALS * settings.probeIntervalMs;
    const ends = this.#owner.podAddresses(family);
    if (!ends || this.#whyNot(form, family, ends) !== undefined) return undefined;
    if (probe.verdict === "probing" || probe.isUnsettled || this.#promptedAt === now) return routineMs;
    const isSpare = form !== "plain" && this.#isAllPlain(family);
    return !isSpare && now - this.#owner.sentAt() < routineMs ? routineMs : undefined;
  }

  /** Packets of a global range take the next form, even while those of a private one go with no tunnel. */
  #isAllPlain(family: Family): boolean {
    return (
      this.#working("plain").some((each) => each.family === family) &&
      this.#context.settings.servicePrefixes.every(
        ({ address }) => familyOf(address) !== family || mayGoPlain(address),
      )
    );
  }

  #patience(): number {
    return Math.max(LEAST_PATIENCE_MS, 2 * this.#owner.roundTripMs());
  }

  #send({ form, family }: Candidate, nonce: Buffer): void {
    const context = this.#context;
    const ends = this.#owner.podAddresses(family);
    if (!ends) return;
    const kinds = PIECES[form];
    for (const [index, kind] of kinds.entries()) {
      const random = context.environment.randomBytes(RANDOM_BYTES);
      const packet = buildPiece(ends, kind, { nonce, index, count: kinds.length }, random);
      context.emit({ kind: "form-probe", form, via: this.#owner.via, packet });
    }
  }

  /** The neighbor has got no data since `heardBy`. */
  #watchData(heardBy: Millis): void {
    const { now } = this.#context;
    if (this.#loss && heardBy >= this.#loss.since) this.#loss = undefined;
    const loss = this.#loss;
    const sentAt = this.#owner.sentAt();
    if (sentAt <= Math.max(heardBy, this.#changedAt, loss?.last ?? -Infinity)) return;
    if (loss && now - loss.reportedAt < this.#patience() / 2) return;
    const reports = (loss?.reports ?? 0) + 1;
    this.#loss = { since: loss?.since ?? sentAt, last: sentAt, reportedAt: now, reports };
    this.#asking?.cancel();
    this.#asking = this.#context.after(this.#patience(), () => this.#owner.askNeighbor());
    if (!loss) this.prompt();
    // The newest data may still be on its way, so it takes one report more.
    if (reports <= MAX_RETRY || this.probes.some((each) => each.isWorking && each.isUnsettled)) return;
    const plain = this.#working("plain");
    this.#leave(plain.length > 0 ? plain : this.#working("vxlan"), "data");
  }

  #leave(failed: readonly Candidate[], cause: Hold["cause"]): void {
    const context = this.#context;
    for (const { form, family, probe } of failed) {
      probe.forget("probing");
      const { until } = this.#holds.add(context.now, this.#owner.via, form, family, cause);
      context.timers.at(until, () => this.#owner.changed());
    }
    this.#noteChange();
  }

  #noteChange(): void {
    this.#changedAt = this.#context.now;
    this.#loss = undefined;
    this.#owner.changed();
  }
}

function isPlain({ source, destination }: Addresses): boolean {
  return mayGoPlain(source) && mayGoPlain(destination);
}
