import { isDeepStrictEqual } from "node:util";
import { type Address, FAMILIES, familyOf, formatAddress, formatPrefix } from "../../wire/ip/address.ts";
import { kernelHasIpv6 } from "../ipv6.ts";
import * as addresses from "./addresses.ts";
import * as links from "./links.ts";
import { type Parts, type Request, RTM } from "./message.ts";
import * as neighbors from "./neighbors.ts";
import * as routes from "./routes.ts";
import * as rules from "./rules.ts";
import * as shaping from "./shaping.ts";
import { NetlinkSocket } from "./socket.ts";

export type { InterfaceAddress } from "./addresses.ts";
export type { Link } from "./links.ts";
export type { Neighbor } from "./neighbors.ts";
export type { NextHop, Route } from "./routes.ts";
export type { Rule } from "./rules.ts";

const NETLINK_ROUTE = 0;
/** How a lookup reports no route or interface, and the `unreachable`, `prohibit` and `blackhole` kinds. */
const NO_ROUTE = ["ENETUNREACH", "EHOSTUNREACH", "EACCES", "EINVAL", "ENODEV"];
const NO_QDISC = ["ENOENT", "ENODEV", "EINVAL"];
const NO_ADDRESS = ["EADDRNOTAVAIL", "ENODEV", "ENXIO"];
const NO_RULES = ["EAFNOSUPPORT", "ENOTSUP"];

/**
 * Netlink is a synchronous rtnetlink client, for one network namespace's interfaces, addresses, routes, rules and
 * qdiscs. Each method throws a `NetlinkError` if the kernel refuses. Deleting what is gone is no error.
 */
export class Netlink implements Disposable {
  readonly #socket: NetlinkSocket;

  /** The socket stays bound to that network namespace, and keeps it alive, until it is closed. */
  static open(netnsFd?: number): Netlink {
    return new Netlink(new NetlinkSocket(NETLINK_ROUTE, netnsFd));
  }

  private constructor(socket: NetlinkSocket) {
    this.#socket = socket;
  }

  close(): void {
    this.#socket.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  getLink(nameOrIndex: string | number): links.Link | undefined {
    const parts = links.select(nameOrIndex);
    const [payload] = this.#ask(`read interface ${nameOrIndex}`, RTM.GETLINK, parts, ["ENODEV"]);
    return payload && links.parseLink(payload);
  }

  /** The other end of a veth, if that is in another network namespace. */
  getPeer({ name, peer }: links.Link): links.Link | undefined {
    if (!peer) return undefined;
    // EINVAL: the namespace has just gone.
    const parts = links.select(peer.index, peer.netnsId);
    const [payload] = this.#ask(`read the peer of ${name}`, RTM.GETLINK, parts, ["ENODEV", "EINVAL"]);
    return payload && links.parseLink(payload);
  }

  /** The addresses of that end. */
  listPeerAddresses({ name, peer }: links.Link): Address[] {
    if (!peer) return [];
    const parts = addresses.selectAll(peer.netnsId);
    return this.#dump(`list the addresses of the peer of ${name}`, RTM.GETADDR, parts, ["EINVAL"])
      .flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? [])
      .flatMap(({ ifindex, address }) => (ifindex === peer.index ? address : []));
  }

  listLinks(): links.Link[] {
    return this.#dump("list interfaces", RTM.GETLINK, links.selectAll()).map(links.parseLink);
  }

  setLink(index: number, change: links.LinkChange): void {
    // A kernel without IPv6 refuses a request that has an IPv6 setting.
    const possible = kernelHasIpv6() ? change : { ...change, autoLinkLocal: undefined };
    this.#ask(`configure interface ${index}`, RTM.SETLINK, links.encodeChange(index, possible));
  }

  /** Both ends start down. */
  createVeth(pair: links.VethPair): void {
    this.#create(`create veth ${pair.name} with peer ${pair.peer.name}`, RTM.NEWLINK, links.encodeVeth(pair));
  }

  /** Of a kind that needs no settings to come into being. A kernel without that driver says ENOTSUP. */
  createLink(name: string, kind: string): void {
    this.#create(`create ${kind} interface ${name}`, RTM.NEWLINK, links.encodeNew(name, kind));
  }

  /** A VXLAN device that belongs to no network. It starts down, and binds its port when it comes up. */
  createIdleVxlan(name: string, udpPort: number): void {
    this.#create(`create VXLAN interface ${name}`, RTM.NEWLINK, links.encodeIdleVxlan(name, udpPort));
  }

  deleteLink(index: number): void {
    this.#ask(`delete interface ${index}`, RTM.DELLINK, links.select(index), ["ENODEV"]);
  }

  /** Leaves a qdisc that has any filter, or is of the older kind `ingress`. */
  deleteIdleClsact(index: number): void {
    const operation = `list the filters of interface ${index}`;
    for (const hook of Object.values(shaping.HOOKS))
      if (this.#dump(operation, RTM.GETTFILTER, [shaping.header(index, 0, hook)]).length > 0) return;
    this.deleteQdisc(index, "clsact");
  }

  /** With all its filters. One of the other kind stays. */
  deleteQdisc(index: number, kind: "clsact" | "ingress"): void {
    const parts = shaping.encodeClsact(index, kind);
    this.#ask(`delete the qdisc of interface ${index}`, RTM.DELQDISC, parts, NO_QDISC);
  }

  listRootQdiscs(): shaping.RootQdisc[] {
    const payloads = this.#dump("list qdiscs", RTM.GETQDISC, [shaping.header(0, 0, 0)]);
    return payloads.flatMap((payload) => shaping.parseRootQdisc(payload) ?? []);
  }

  /** Takes the place of any root qdisc. With no bucket, removes the one that this method has set. */
  setTokenBucket(index: number, bucket: shaping.TokenBucket | undefined): void {
    const operation = `set the token bucket (tbf) of interface ${index}`;
    if (bucket) this.#replace(operation, RTM.NEWQDISC, shaping.encodeTokenBucket(index, bucket));
    else this.#ask(operation, RTM.DELQDISC, [shaping.tokenBucketHeader(index)], NO_QDISC);
  }

  /** Sends what arrives at the interface, and our eBPF program leaves to the stack, out of `target`. With none, ends that. */
  redirectIngress(index: number, target: number | undefined): void {
    const operation = `redirect the ingress of interface ${index} (u32, mirred)`;
    const ours = [shaping.redirectHeader(index)];
    const filters = this.#dump(operation, RTM.GETTFILTER, ours);
    if (target !== undefined && filters.some((payload) => shaping.parseRedirect(payload) === target)) return;
    if (filters.length > 0) this.#ask(operation, RTM.DELTFILTER, ours, ["ENOENT"]);
    if (target === undefined) return;
    this.#create(operation, RTM.NEWQDISC, shaping.encodeClsact(index, "clsact"), ["EEXIST"]);
    this.#create(operation, RTM.NEWTFILTER, shaping.encodeRedirect(index, target));
  }

  listAddresses(): addresses.InterfaceAddress[] {
    const payloads = this.#dump("list addresses", RTM.GETADDR, addresses.selectAll());
    return payloads.flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? []);
  }

  /** Lists the addresses that a role can send from, the kernel's own choice first: no link-local or tentative one. */
  listUsableAddresses(): addresses.InterfaceAddress[] {
    return this.#dump("list addresses", RTM.GETADDR, addresses.selectAll())
      .filter(addresses.isUsable)
      .toSorted((a, b) => Number(addresses.isSecondChoice(a)) - Number(addresses.isSecondChoice(b)))
      .flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? []);
  }

  /** An IPv6 address skips duplicate address detection, so it is usable at once. */
  replaceAddress(address: addresses.InterfaceAddress): void {
    this.#replace(`add address ${describe(address)}`, RTM.NEWADDR, addresses.encodeNew(address));
  }

  deleteAddress(address: addresses.InterfaceAddress): void {
    this.#ask(`delete address ${describe(address)}`, RTM.DELADDR, addresses.encode(address), NO_ADDRESS);
  }

  /** The routes, of every table and both families, that carry this protocol number; or with none, all. */
  listRoutes(protocol = 0): routes.Route[] {
    // Asked for a family that it lacks, the kernel lists the routes of all the others.
    const families = FAMILIES.filter((family) => family === 4 || kernelHasIpv6());
    return families
      .flatMap((family) => this.#dump("list routes", RTM.GETROUTE, routes.selectAll(family, protocol)))
      .flatMap((payload) => routes.parseRoute(payload) ?? [])
      .filter((route) => protocol === 0 || route.protocol === protocol);
  }

  /** Takes the place of any route with the same table, destination and metric. */
  replaceRoute(route: routes.Route): void {
    this.#replace(`add route ${describeRoute(route)}`, RTM.NEWROUTE, routes.encodeNew(route));
  }

  deleteRoute(route: routes.Route): void {
    this.#ask(`delete route ${describeRoute(route)}`, RTM.DELROUTE, routes.encode(route), [
      "ESRCH",
      "ENODEV",
    ]);
  }

  /** Nothing if the destination is unreachable. */
  lookupRoute(destination: Address, source?: Address): routes.NextHop | undefined {
    const payload = this.#lookUp({ destination, source });
    return payload && routes.parseNextHop(payload);
  }

  /** The best route out of this interface, though another may have a better one. */
  lookupRouteBy(ifindex: number, destination: Address, source: Address): routes.NextHop | undefined {
    // Given a source, IPv6 takes the interface for a hint. Finding no route, IPv4 makes one up.
    const lookup = { destination, ifindex, source: familyOf(destination) === 4 ? source : undefined };
    const payload = this.#lookUp({ ...lookup, fromTable: true }) && this.#lookUp(lookup);
    const hop = payload && routes.parseNextHop(payload);
    return hop?.ifindex === ifindex ? hop : undefined;
  }

  /** The rules, of both families and in their order, that carry one of these protocol numbers. */
  listRules(...protocols: number[]): rules.Rule[] {
    return FAMILIES.flatMap((family) =>
      this.#dump("list rules", RTM.GETRULE, [rules.header(family)], NO_RULES),
    )
      .flatMap((payload) => rules.parseRule(payload) ?? [])
      .filter((rule) => protocols.includes(rule.protocol));
  }

  /**
   * Has this protocol's rules of priority 0 come before the `local` table's, which has that priority too. The
   * node is never without that rule: a copy goes in behind ours, and then the first is deleted. Returns how
   * many it moved.
   */
  precedeLocalRule(protocol: number): number {
    const locals = FAMILIES.map(rules.localRule);
    const listed = this.listRules(protocol, ...locals.map((it) => it.protocol));
    const misplaced = locals.filter((local) => {
      const first = listed.filter((it) => it.priority === 0 && it.source.address === local.source.address);
      return isDeepStrictEqual(first[0], local) && first.some((it) => it.protocol === protocol);
    });
    for (const local of misplaced) {
      // Appending puts it last among those of its priority, though it is there already. Deleting takes the first.
      const copy: Request = { type: RTM.NEWRULE, mode: "append", parts: rules.encode(local) };
      this.#socket.ask("copy the rule of the local table", copy);
      this.deleteRule(local);
    }
    return misplaced.length;
  }

  /** Adding one that is there is no error. */
  addRule(rule: rules.Rule): void {
    const operation = `add the rule from ${formatPrefix(rule.source)}`;
    this.#create(operation, RTM.NEWRULE, rules.encode(rule), ["EEXIST"]);
  }

  deleteRule(rule: rules.Rule): void {
    const operation = `delete the rule from ${formatPrefix(rule.source)}`;
    this.#ask(operation, RTM.DELRULE, rules.encode(rule), ["ENOENT"]);
  }

  /** The permanent entries. */
  listNeighbors(): neighbors.Neighbor[] {
    const payloads = this.#dump("list neighbors", RTM.GETNEIGH, neighbors.selectAll());
    return payloads.flatMap((payload) => neighbors.parsePermanentNeighbor(payload) ?? []);
  }

  /** The MAC address that ARP or ND has for this address, if any. */
  lookupNeighbor(ifindex: number, address: Address): Buffer | undefined {
    const operation = `look up neighbor ${describe({ address, ifindex })}`;
    const [payload] = this.#ask(operation, RTM.GETNEIGH, neighbors.select(ifindex, address), [
      "ENOENT",
      "ENODEV",
    ]);
    return payload && neighbors.parseNeighbor(payload)?.mac;
  }

  /** The entry is permanent: it lasts until its interface goes down. */
  replaceNeighbor(neighbor: neighbors.Neighbor): void {
    this.#replace(`add neighbor ${describe(neighbor)}`, RTM.NEWNEIGH, neighbors.encode(neighbor));
  }

  #lookUp(lookup: routes.Lookup): Buffer | undefined {
    if (familyOf(lookup.destination) === 6 && !kernelHasIpv6()) return undefined;
    const operation = `look up the route to ${formatAddress(lookup.destination)}`;
    return this.#ask(operation, RTM.GETROUTE, routes.encodeLookup(lookup), NO_ROUTE)[0];
  }

  #ask(operation: string, type: number, parts: Parts, absent?: readonly string[]): Buffer[] {
    return this.#socket.ask(operation, { type, mode: "once", parts }, absent);
  }

  #dump(operation: string, type: number, parts: Parts, absent?: readonly string[]): Buffer[] {
    return this.#socket.ask(operation, { type, mode: "dump", parts }, absent);
  }

  #create(operation: string, type: number, parts: Parts, tolerated?: readonly string[]): void {
    this.#socket.ask(operation, { type, mode: "create", parts }, tolerated);
  }

  #replace(operation: string, type: number, parts: Parts): void {
    this.#socket.ask(operation, { type, mode: "replace", parts });
  }
}

function describe({ address, ifindex }: { address: Address; ifindex: number }): string {
  return `${formatAddress(address)} on interface ${ifindex}`;
}

function describeRoute({ destination, ifindex }: routes.Route): string {
  return `${formatPrefix(destination)} on interface ${ifindex}`;
}
