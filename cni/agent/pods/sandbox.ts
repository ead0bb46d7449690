import { closeSync, constants, fstatSync, openSync, statSync } from "node:fs";
import { ROUTER_MAC } from "../../../link/datapath/devices/ethernet.ts";
import { subtract, syncRoutes, type Tables } from "../../../link/datapath/netlink/diff.ts";
import type { Link, Route } from "../../../link/datapath/netlink/index.ts";
import {
  familyOf,
  firstHost,
  formatAddress,
  formatPrefix,
  type Prefix,
} from "../../../link/wire/ip/address.ts";
import type { AddResponse } from "../../generated/messages.js";
import { CallError, refusal, STATUS } from "../../protocol/methods.ts";
import { Kernel } from "../host/routing/kernel.ts";
import type { Device } from "../host/routing/plan.ts";
import { GATEWAYS, type PodInterface, planHostEnd, planPodEnd } from "../host/routing/plan.ts";
import { formatMac } from "./mac.ts";
import { netnsPathOf } from "./netns-path.ts";

/** A Wiring has all that is needed to set up both ends of one veth pair. */
export interface Wiring extends PodInterface {
  readonly veth: string;
  readonly alias?: string;
  readonly ifname: string;
  readonly mtu: number;
  /** What the node itself holds on the link. */
  readonly own: readonly Prefix[];
  /** Where the interface leads. Unset: everywhere. */
  readonly reach?: readonly Prefix[];
}

/**
 * A Sandbox is a pod's network namespace, held open while the agent makes or checks the veth pair that joins it to
 * the node.
 */
export class Sandbox implements Disposable {
  readonly #host: Kernel;
  readonly #pod: Kernel;
  readonly #fd: number;

  /** Throws a `CallError` unless the path is a network namespace other than the node's. */
  constructor(host: Kernel, path: string) {
    this.#host = host;
    using onFailure = new DisposableStack();
    try {
      // Without O_NONBLOCK, the path of a FIFO would hang the agent.
      this.#fd = onFailure.adopt(
        openSync(netnsPathOf(path), constants.O_RDONLY | constants.O_NONBLOCK),
        closeSync,
      );
      this.#pod = onFailure.use(new Kernel(this.#fd));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      throw new CallError(
        STATUS.invalidArgument,
        `CNI_NETNS ${path} is not a network namespace that the agent can open: ${code}`,
      );
    }
    if (fstatSync(this.#fd).ino === statSync("/proc/self/ns/net").ino) {
      throw new CallError(STATUS.invalidArgument, `CNI_NETNS ${path} is the node's own network namespace`);
    }
    onFailure.move();
  }

  [Symbol.dispose](): void {
    this.#pod[Symbol.dispose]();
    closeSync(this.#fd);
  }

  has(ifname: string): boolean {
    return this.#pod.netlink.getLink(ifname) !== undefined;
  }

  /** Returns the index of the node's end. Nothing can cross the pair until `bringUp`. */
  createVeth({ veth, ifname, mtu, mac }: Wiring): number {
    this.#host.netlink.createVeth({
      name: veth,
      mac: ROUTER_MAC,
      mtu,
      peer: { name: ifname, mac, netnsFd: this.#fd },
    });
    return linkIn(this.#host, veth).index;
  }

  bringUp(wiring: Wiring): AddResponse {
    const hostEnd = deviceOf(linkIn(this.#host, wiring.veth));
    const podEnd = deviceOf(linkIn(this.#pod, wiring.ifname));
    const podPlan = planPodEnd(podEnd, wiring, wiring.reach);
    const ipv6 = wiring.prefixes.some(({ address }) => familyOf(address) === 6);
    // The pod's end goes second: the end that finds its peer up can send at once.
    const ends = [
      {
        kernel: this.#host,
        end: hostEnd,
        alias: wiring.alias,
        plan: planHostEnd(hostEnd, wiring, wiring.own),
      },
      { kernel: this.#pod, end: podEnd, plan: podPlan },
    ];
    for (const { kernel, end, alias, plan } of ends) {
      kernel.setSysctls(plan.sysctls);
      // The plan has link-local addresses of its own, since the kernel's would start out tentative.
      if (ipv6) kernel.netlink.setLink(end.ifindex, { autoLinkLocal: false });
      kernel.netlink.setLink(end.ifindex, { up: true, alias });
    }
    // Reading an interface makes newer kernels act on its carrier now, and not from a work queue.
    this.#host.netlink.getLink(hostEnd.ifindex);
    for (const { kernel, plan } of ends) kernel.add(plan);

    return {
      host: { name: wiring.veth, mac: formatMac(ROUTER_MAC), mtu: wiring.mtu },
      pod: { name: wiring.ifname, mac: formatMac(wiring.mac), mtu: wiring.mtu },
      addresses: wiring.prefixes.map((prefix) => ({
        cidr: hostCidr(prefix),
        gateway: formatAddress(GATEWAYS[familyOf(prefix.address)]),
      })),
      routes: podPlan.routes.flatMap(({ destination, gateway }) =>
        gateway === undefined ? [] : { cidr: formatPrefix(destination), gateway: formatAddress(gateway) },
      ),
    };
  }

  /**
   * Makes the pod's routes by this interface lead to `wiring.reach`. Returns false if the interface is not here.
   * A pod that has none of those routes left, as after the `sbr` plugin has moved them, is left as it is.
   */
  syncReach(wiring: Wiring): boolean {
    const { netlink } = this.#pod;
    const hostEnd = this.#host.netlink.getLink(wiring.veth);
    const podEnd = hostEnd?.peer && netlink.getLink(hostEnd.peer.index);
    if (!hostEnd || !podEnd || podEnd.peer?.index !== hostEnd.index) return false;
    const isOutward = ({ ifindex, gateway, table }: Route): boolean =>
      ifindex === podEnd.index && gateway !== undefined && table === undefined;
    const present = this.#pod.tables().routes.filter(isOutward);
    const planned = planPodEnd(deviceOf(podEnd), wiring, wiring.reach).routes.filter(isOutward);
    if (present.length > 0) syncRoutes(netlink, present, planned);
    return true;
  }

  /** What is wrong with the pair. Of the pod's routes only `listedRoutes` count: a later plugin may drop some. */
  faults(wiring: Wiring, listedRoutes: readonly string[]): string[] {
    const hostEnd = linkIn(this.#host, wiring.veth);
    const podEnd = linkIn(this.#pod, wiring.ifname);
    const podPlan = planPodEnd(deviceOf(podEnd), wiring, wiring.reach);
    const routes = podPlan.routes.filter(({ destination }) =>
      listedRoutes.includes(formatPrefix(destination)),
    );
    // A route's source changes with the node's address, and the pod is reachable whichever it is.
    const onHost = this.#host.tables();
    const sourceless = { ...onHost, routes: onHost.routes.map((route) => ({ ...route, source: undefined })) };
    return [
      ...[hostEnd, podEnd].filter(({ up }) => !up).map(({ name }) => `${name} is down`),
      ...(podEnd.mac?.equals(wiring.mac)
        ? []
        : [`${wiring.ifname} no longer has the MAC ${formatMac(wiring.mac)}`]),
      ...describe("the node", subtract(planHostEnd(deviceOf(hostEnd), wiring, []), sourceless)),
      ...describe("the pod", subtract({ ...podPlan, routes }, this.#pod.tables())),
    ];
  }
}

/** The pod's own address in the prefix, as a CNI result gives it. */
export function hostCidr(prefix: Prefix): string {
  return formatPrefix({ address: firstHost(prefix), length: 128 });
}

function linkIn(kernel: Kernel, name: string): Link {
  const link = kernel.netlink.getLink(name);
  if (!link) throw refusal(`interface ${name} is gone`);
  return link;
}

function deviceOf({ name, index }: Link): Device {
  return { name, ifindex: index };
}

function describe(place: string, missing: Tables): string[] {
  return [
    ...missing.addresses.map(({ address }) => `address ${formatAddress(address)}`),
    ...missing.neighbors.map(({ address }) => `neighbor ${formatAddress(address)}`),
    ...missing.routes.map(({ destination }) => `route to ${formatPrefix(destination)}`),
  ].map((what) => `${place} lacks its ${what}`);
}
