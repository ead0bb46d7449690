import { isDeepStrictEqual } from "node:util";
import { type Address, FAMILIES, familyOf, formatAddress, formatPrefix } from "../../wire/ip/address.ts";
import { kernelHasIpv6 } from "../ipv6.ts";
import * as addresses from "./addresses.ts";
import * as filters from "./filters.ts";
import * as links from "./links.ts";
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
    const [payload] = this.#socket.ask(`read interface ${nameOrIndex}`, links.getLinkRequest(nameOrIndex), [
      "ENODEV",
    ]);
    return payload && links.parseLink(payload);
  }

  /** The other end of a veth, if that is in another network namespace. */
  getPeer({ name, peer }: links.Link): links.Link | undefined {
    if (!peer) return undefined;
    // EINVAL: the namespace has just gone.
    const request = links.getLinkRequest(peer.index, peer.netnsId);
    const [payload] = this.#socket.ask(`read the peer of ${name}`, request, ["ENODEV", "EINVAL"]);
    return payload && links.parseLink(payload);
  }

  /** The addresses of that end. */
  listPeerAddresses({ name, peer }: links.Link): Address[] {
    if (!peer) return [];
    return this.#socket
      .ask(`list the addresses of the peer of ${name}`, addresses.listAddressesRequest(peer.netnsId), [
        "EINVAL",
      ])
      .flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? [])
      .flatMap(({ ifindex, address }) => (ifindex === peer.index ? address : []));
  }

  listLinks(): links.Link[] {
    return this.#socket.ask("list interfaces", links.listLinksRequest()).map(links.parseLink);
  }

  setLink(index: number, change: links.LinkChange): void {
    // A kernel without IPv6 refuses a request that has an IPv6 setting.
    const possible = kernelHasIpv6() ? change : { ...change, autoLinkLocal: undefined };
    this.#socket.ask(`configure interface ${index}`, links.setLinkRequest(index, possible));
  }

  /** Both ends start down. */
  createVeth(pair: links.VethPair): void {
    this.#socket.ask(`create veth ${pair.name} with peer ${pair.peer.name}`, links.createVethRequest(pair));
  }

  /** Of a kind that needs no settings to come into being. A kernel without that driver says ENOTSUP. */
  createLink(name: string, kind: string): void {
    this.#socket.ask(`create ${kind} interface ${name}`, links.createLinkRequest(name, kind));
  }

  deleteLink(index: number): void {
    this.#socket.ask(`delete interface ${index}`, links.deleteLinkRequest(index), ["ENODEV"]);
  }

  /** Leaves a qdisc that has any filter, or is of the older kind `ingress`. */
  deleteIdleClsact(index: number): void {
    const hasFilters = filters
      .listFiltersRequests(index)
      .some((request) => this.#socket.ask(`list the filters of interface ${index}`, request).length > 0);
    if (!hasFilters) this.deleteQdisc(index, "clsact");
  }

  /** With all its filters. One of the other kind stays. */
  deleteQdisc(index: number, kind: "clsact" | "ingress"): void {
    this.#socket.ask(`delete the qdisc of interface ${index}`, filters.deleteQdiscRequest(index, kind), [
      "ENOENT",
      "ENODEV",
      "EINVAL",
    ]);
  }

  listRootQdiscs(): shaping.RootQdisc[] {
    return this.#socket
      .ask("list qdiscs", shaping.listQdiscsRequest())
      .flatMap((payload) => shaping.parseRootQdisc(payload) ?? []);
  }

  /** Makes it the interface's root qdisc. With no bucket, removes the one that this method has set. */
  setTokenBucket(index: number, bucket: shaping.TokenBucket | undefined): void {
    const operation = `set the token bucket (tbf) of interface ${index}`;
    if (bucket) this.#socket.ask(operation, shaping.setTokenBucketRequest(index, bucket));
    else this.#socket.ask(operation, shaping.deleteTokenBucketRequest(index), ["ENOENT", "ENODEV", "EINVAL"]);
  }

  /** Sends what arrives at the interface, and our eBPF program leaves to the stack, out of `target`. With none, ends that. */
  redirectIngress(index: number, target: number | undefined): void {
    const operation = `redirect the ingress of interface ${index} (u32, mirred)`;
    const filters = this.#socket.ask(operation, shaping.listRedirectsRequest(index));
    if (target !== undefined && filters.some((payload) => shaping.parseRedirect(payload) === target)) return;
    if (filters.length > 0) this.#socket.ask(operation, shaping.deleteRedirectsRequest(index), ["ENOENT"]);
    if (target === undefined) return;
    this.#socket.ask(operation, shaping.createClsactRequest(index), ["EEXIST"]);
    this.#socket.ask(operation, shaping.addRedirectRequest(index, target));
  }

  listAddresses(): addresses.InterfaceAddress[] {
    return this.#socket
      .ask("list addresses", addresses.listAddressesRequest())
      .flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? []);
  }

  /** Lists the addresses that a role can send from, the kernel's own choice first: no link-local or tentative one. */
  listUsableAddresses(): addresses.InterfaceAddress[] {
    return this.#socket
      .ask("list addresses", addresses.listAddressesRequest())
      .filter(addresses.isUsable)
      .toSorted((a, b) => Number(addresses.isSecondChoice(a)) - Number(addresses.isSecondChoice(b)))
      .flatMap((payload) => addresses.parseInterfaceAddress(payload) ?? []);
  }

  /** An IPv6 address skips duplicate address detection, so it is usable at once. */
  replaceAddress(address: addresses.InterfaceAddress): void {
    this.#socket.ask(`add address ${describe(address)}`, addresses.replaceAddressRequest(address));
  }

  deleteAddress(address: addresses.InterfaceAddress): void {
    const request = addresses.deleteAddressRequest(address);
    this.#socket.ask(`delete address ${describe(address)}`, request, ["EADDRNOTAVAIL", "ENODEV", "ENXIO"]);
  }

  /** The routes, of every table and both families, that carry this protocol number; or with none, all. */
  listRoutes(protocol = 0): routes.Route[] {
    // Asked for a family that it lacks, the kernel lists the routes of all the others.
    const families = FAMILIES.filter((family) => family === 4 || kernelHasIpv6());
    return families
      .flatMap((family) => this.#socket.ask("list routes", routes.listRoutesRequest(family, protocol)))
      .flatMap((payload) => routes.parseRoute(payload) ?? [])
      .filter((route) => protocol === 0 || route.protocol === protocol);
  }

  /** Takes the place of any route with the same table, destination and metric. */
  replaceRoute(route: routes.Route): void {
    this.#socket.ask(`add route ${describeRoute(route)}`, routes.replaceRouteRequest(route));
  }

  deleteRoute(route: routes.Route): void {
    this.#socket.ask(`delete route ${describeRoute(route)}`, routes.deleteRouteRequest(route), [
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
      this.#socket.ask("list rules", rules.listRulesRequest(family), NO_RULES),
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
      this.#socket.ask("copy the rule of the local table", rules.appendRuleRequest(local));
      this.deleteRule(local);
    }
    return misplaced.length;
  }

  /** Adding one that is there is no error. */
  addRule(rule: rules.Rule): void {
    this.#socket.ask(`add the rule from ${formatPrefix(rule.source)}`, rules.addRuleRequest(rule), [
      "EEXIST",
    ]);
  }

  deleteRule(rule: rules.Rule): void {
    this.#socket.ask(`delete the rule from ${formatPrefix(rule.source)}`, rules.deleteRuleRequest(rule), [
      "ENOENT",
    ]);
  }

  /** The permanent entries. */
  listNeighbors(): neighbors.Neighbor[] {
    return this.#socket
      .ask("list neighbors", neighbors.listNeighborsRequest())
      .flatMap((payload) => neighbors.parsePermanentNeighbor(payload) ?? []);
  }

  /** The entry is permanent: it lasts until its interface goes down. */
  replaceNeighbor(neighbor: neighbors.Neighbor): void {
    this.#socket.ask(`add neighbor ${describe(neighbor)}`, neighbors.replaceNeighborRequest(neighbor));
  }

  #lookUp(lookup: routes.Lookup): Buffer | undefined {
    if (familyOf(lookup.destination) === 6 && !kernelHasIpv6()) return undefined;
    const operation = `look up the route to ${formatAddress(lookup.destination)}`;
    return this.#socket.ask(operation, routes.lookupRouteRequest(lookup), NO_ROUTE)[0];
  }
}

function describe({ address, ifindex }: { address: Address; ifindex: number }): string {
  return `${formatAddress(address)} on interface ${ifindex}`;
}

function describeRoute({ destination, ifindex }: routes.Route): string {
  return `${formatPrefix(destination)} on interface ${ifindex}`;
}
