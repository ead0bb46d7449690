import type { Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { FormLabel } from "../../datapath/devices/ethernet.ts";
import { ensureVxlanDevice, removeVxlanDevice } from "../../datapath/devices/vxlan-device.ts";
import type { Dispatcher } from "../../datapath/dispatcher.ts";
import { FORM_NUMBERS, PAIRINGS, VXLAN_PORT_OFFSET } from "../../datapath/maps/layout.ts";
import { type MacChange, watchMacs } from "../../datapath/netlink/changes.ts";
import type { Netlink } from "../../datapath/netlink/index.ts";
import { VXLAN_SHIM_BYTES } from "../../encap/table.ts";
import type { ForwardingTable } from "../../protocol/forwarding/forwarding-table.ts";
import { FORMER_FORMAT_MS } from "../../protocol/paths/format-paths.ts";
import { FORMS, type Form } from "../../wire/encap/config.ts";
import { type Family, familyOf } from "../../wire/ip/address.ts";
import type { KernelMirror } from "../mirror/mirror.ts";
import { slotOf } from "../mirror/neighbors.ts";
import { Subnets } from "./subnets.ts";

export interface KernelFormsOptions {
  readonly port: number;
  readonly dispatcher: Dispatcher;
  readonly netlink: Netlink;
  readonly mirror: KernelMirror;
  readonly table: ForwardingTable;
  /** Writes to the link's TAP device. */
  write(label: FormLabel, packet: Buffer): boolean;
  /** Gets what has come in a form and was not delivered: probes, and data that is refused or whose prefix has moved. */
  onArrival(form: Form, via: Via, packet: Buffer): void;
  onError(error: unknown): void;
}

/** Each attempt on a kernel that has no VXLAN runs modprobe. */
const VXLAN_RETRY_MS = 10_000;

/**
 * KernelForms is the node's side of a Client's forms. It makes the kernel take them from neighbors, says why a path
 * cannot have one, and passes probes between the Client and the dispatcher. The Client decides which are sent.
 */
export class KernelForms {
  readonly #options: KernelFormsOptions;
  readonly #subnets: Subnets;
  /** When the link last had each form. It is accepted a while longer, from neighbors that have yet to hear of a change. */
  readonly #wantedAt = new Map<Form, Millis>();
  /** Unset before the first round, when the kernel may have anything from before a restart. */
  #accepted: readonly Form[] | undefined;
  #vxlanFailure: { readonly at: Millis; readonly problem: string } | undefined;
  #stopWatching: (() => void) | undefined;

  constructor(options: KernelFormsOptions) {
    this.#options = options;
    this.#subnets = new Subnets(options.netlink);
  }

  /** The most that a form puts after the UDP header. */
  get shimBytes(): number {
    return this.#accepted?.includes("vxlan") ? VXLAN_SHIM_BYTES : 0;
  }

  /** Call it each round, with the forms that the link allows. */
  keep(wanted: readonly Form[] = []): void {
    const now = monotonicMillis();
    for (const form of wanted) this.#wantedAt.set(form, now);
    const accepted = FORMS.filter(
      (form) => now - (this.#wantedAt.get(form) ?? -Infinity) <= FORMER_FORMAT_MS,
    );
    if (accepted.includes("vxlan")) this.#keepVxlan(now);
    if (accepted.join() === this.#accepted?.join()) return;

    if (!accepted.includes("vxlan")) this.removeVxlan();
    this.#accepted = accepted;
    this.close();
    if (accepted.includes("plain")) this.#stopWatching = watchMacs((changes) => this.#follow(changes));
    this.#mirror();
  }

  /** Says why this node cannot send packets of that inner family in the form on this path, or cannot receive them. */
  whyNot(form: Form, via: Via, family: Family): string | undefined {
    const { dispatcher, mirror } = this.#options;
    const { neighbor, slot } = this.#placeOf(via);
    if (!this.#accepted?.includes(form)) return "the link does not allow it";
    if (!mirror.forms.canHaveForms(neighbor, slot)) return "the kernel cannot send on this path by itself";
    if (form === "plain") return mirror.forms.whyNotPlain(neighbor, slot);
    const outer = familyOf(via.peer.address);
    if (dispatcher.pairings & PAIRINGS[`${family}in${outer}`]) return this.#vxlanFailure?.problem;
    return `IPv${family} in IPv${outer} needs Linux 6.3`;
  }

  /** Returns false if the kernel did not take the packet. */
  send(form: Form, via: Via, packet: Buffer): boolean {
    const place = this.#placeOf(via);
    return place.slot >= 0 && this.#options.write({ form: FORM_NUMBERS[form], ...place }, packet);
  }

  /** Takes a labelled packet from the link's TAP device. */
  receive(label: FormLabel, packet: Buffer): void {
    const form = FORMS.find((each) => FORM_NUMBERS[each] === label.form);
    const path = this.#options.mirror.pathAt(label.neighbor, label.slot)?.path;
    if (form && path) this.#options.onArrival(form, { underlay: path.underlay, peer: path.peer }, packet);
  }

  /** The kernel goes on with what it has. */
  close(): void {
    this.#stopWatching?.();
    this.#stopWatching = undefined;
  }

  removeVxlan(): void {
    const { dispatcher, netlink, port } = this.#options;
    dispatcher.maps.vxlanDevices()?.delete({ value: port });
    removeVxlanDevice(netlink, port);
  }

  #placeOf(via: Via): Omit<FormLabel, "form"> {
    const { table, mirror } = this.#options;
    const to = table.neighborAt(via.peer);
    return to ? { neighbor: mirror.numberOf(to.id), slot: slotOf(to, via) } : { neighbor: 0, slot: -1 };
  }

  #keepVxlan(now: Millis): void {
    const { dispatcher, netlink, port } = this.#options;
    if (this.#vxlanFailure && now - this.#vxlanFailure.at < VXLAN_RETRY_MS) return;
    try {
      const [devices, key] = [dispatcher.maps.vxlanDevices(), { value: port }];
      const last = devices?.get(key)?.value;
      const device = ensureVxlanDevice(netlink, port, last, (ifindex) => dispatcher.hook("vxlan", ifindex));
      if (device !== last) devices?.set(key, { value: device });
      this.#vxlanFailure = undefined;
    } catch (error) {
      // What comes to a port that we do not hold is another's.
      this.removeVxlan();
      this.#vxlanFailure = { at: now, problem: explain(error as NodeJS.ErrnoException, port) };
    }
  }

  #mirror(): void {
    const accepted = this.#accepted ?? [];
    this.#subnets.forget();
    this.#options.mirror.supportForms({
      isOn: accepted.length > 0,
      macsFor: (route, peer) =>
        accepted.includes("plain") ? this.#subnets.macsFor(route, peer) : "the link does not allow it",
    });
  }

  #follow(changes: readonly MacChange[]): void {
    try {
      for (const change of changes) {
        if (change.kind === "neighbor")
          this.#options.mirror.forms.resolved(change.ifindex, change.address, change.mac);
        else if (change.kind !== "interface" || this.#subnets.hasChanged(change.ifindex)) this.#mirror();
      }
    } catch (error) {
      this.#options.onError(error);
    }
  }
}

function explain({ code, message }: NodeJS.ErrnoException, port: number): string {
  if (code === "ENOTSUP") return "this node's kernel has no VXLAN";
  return code === "EADDRINUSE" ? `UDP port ${port + VXLAN_PORT_OFFSET} is in use on this node` : message;
}
