/** Changes a cluster's underlays and its default link, and puts all of it back when it is disposed of. */

import type { AeroClient, AeroLink } from "../../api/kinds.ts";
import { DEFAULT_LINK } from "../../api/names.ts";
import { isReady } from "../../api/status/conditions.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import type { Lab } from "../lab.ts";
import { ipBatch, SWITCH } from "../machine/network.ts";
import { uninterrupted } from "../support/interrupt.ts";
import { run } from "../support/run.ts";
import { waitFor } from "../support/wait.ts";
import { dropInSwitch } from "./switch-filter.ts";
import { ping, type Route } from "./traffic.ts";

export type Undo = () => Promise<void>;

/** Large enough to tell the echoes from probes by the bytes that an interface counts. */
const ECHOES = { count: 40, intervalMs: 2, bytes: 1000 };
/** Neighbor Discovery is ICMPv6 too, but IPv6 has no link without it. */
const ALL_ICMP = ["ip protocol icmp", "icmpv6 type != { nd-neighbor-solicit, nd-neighbor-advert }"];
const SENDING_OFFLOADS = ["tx", "tso", "gso", "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation"];

export class UnderlayRig implements AsyncDisposable {
  /** The first with two nodes or more, and no NAT. */
  readonly cluster: Cluster;
  readonly #lab: Lab;
  readonly #undos = new Set<Undo>();

  constructor(lab: Lab) {
    const cluster = lab.clusters.find(
      ({ nodes }) => nodes.length > 1 && nodes.every((node) => !lab.plan(node).hasNat),
    );
    if (!cluster) throw new Error("The lab has no cluster with two nodes and no NAT");
    this.cluster = cluster;
    this.#lab = lab;
  }

  /** Returns once the nodes have caught up with it. */
  async editLink(spec: Partial<AeroLink["spec"]>): Promise<void> {
    const before: Record<string, unknown> = (await this.#link()).spec;
    const restored = Object.fromEntries(Object.keys(spec).map((key) => [key, before[key] ?? null]));
    this.#remember(() => this.patchLink(restored));
    await this.patchLink(spec);
  }

  /** For fields that `editLink` will restore. */
  async patchLink(spec: object): Promise<void> {
    await this.cluster.kubectl([
      "patch",
      "aerolink",
      DEFAULT_LINK,
      "--type=merge",
      `--patch=${JSON.stringify({ spec })}`,
    ]);
    await waitFor("the nodes to follow the link", async () => {
      const link = await this.#link();
      const names = (list: readonly { name: string }[] = []): string => list.map(({ name }) => name).join();
      const clients = await this.cluster.list<AeroClient>(
        "aeroclients",
        `--field-selector=spec.link=${DEFAULT_LINK}`,
      );
      return (
        link.status?.observedGeneration === link.metadata.generation &&
        clients.every((it) => isReady(it) && names(it.status?.underlays) === names(link.spec.underlays))
      );
    });
  }

  unplug(node: string, device: string): Promise<Undo> {
    const set = (state: string) => () => ipBatch(SWITCH, [`link set ${node}-${device} ${state}`]);
    return this.#change(set("down"), set("up"));
  }

  /** The interface keeps its carrier. */
  silence(node: string, device: string): Promise<Undo> {
    return this.#drop([`${node}-${device}`], ["ingress", "egress"], [""]);
  }

  /** The two nodes' Clients then reach each other only through a Server. */
  blockDirectPath(one: string, other: string, port: number): Promise<Undo> {
    const between = (["ip", "ip6"] as const).map((header) => {
      const ends = `{ ${[one, other].map((node) => this.#lab.address(node, header === "ip" ? 4 : 6)).join(", ")} }`;
      return `${header} saddr ${ends} ${header} daddr ${ends} udp sport ${port} udp dport ${port}`;
    });
    return this.#drop([`${one}-eth0`, `${other}-eth0`], ["ingress"], between);
  }

  /** Gives the unicast frames that the cluster's nodes send to a device of the switch, in place of their receivers. */
  divert(device: string): Promise<Undo> {
    const ports = this.cluster.nodes.map((node) => `${node}-eth0`);
    return this.#drop(ports, ["ingress"], [`meta pkttype other dup to "${device}"`]);
  }

  /** At random, of the UDP datagrams that the cluster's nodes send there. */
  lose(device: string, percent: number): Promise<Undo> {
    return this.#dropFromNodes(device, [
      `meta l4proto udp meta random lt ${Math.round((percent / 100) * 2 ** 32)}`,
    ]);
  }

  /** Without a word, as a path with a smaller MTU that sends no ICMP would. */
  dropLargerThan(device: string, bytes: number): Promise<Undo> {
    return this.#dropFromNodes(device, [`meta l4proto udp meta length gt ${bytes}`]);
  }

  blockUdpPort(device: string, port: number): Promise<Undo> {
    return this.#dropFromNodes(device, [`udp dport ${port}`]);
  }

  dropIcmp(device: string): Promise<Undo> {
    return this.#dropFromNodes(device, ALL_ICMP);
  }

  /** Packets then cross at the size of the MTU, and each node must merge what it receives, as with a real card. */
  wireMode(device: string): Promise<Undo> {
    const set = (offloads: string, gro: string) => async () => {
      const sending = SENDING_OFFLOADS.flatMap((name) => [name, offloads]);
      for (const node of this.cluster.nodes) {
        await run(SWITCH.inNetwork(["ethtool", "--offload", `${node}-${device}`, ...sending]));
        await run(this.#lab.host(node).inNetwork(["ethtool", "--offload", device, ...sending, "gro", gro]));
      }
    };
    return this.#change(set("off", "on"), set("on", "off"));
  }

  setMtu(device: string, mtu: number): Promise<Undo> {
    const set = (value: number) => async () => {
      for (const node of this.cluster.nodes)
        await ipBatch(this.#lab.host(node), [`link set ${device} mtu ${value}`]);
    };
    return this.#change(set(mtu), set(this.#lab.topology.options.underlayMtu));
  }

  /** Takes away the node's IPv4 address on that underlay, and then gives it another. */
  renumber(node: string, underlay: number): Promise<Undo> {
    const own = this.#lab.address(node, 4, underlay);
    const other = own.replace(/\d+$/, "253");
    const move = (from: string, to: string) => () =>
      ipBatch(this.#lab.host(node), [
        `address del ${from}/24 dev eth${underlay}`,
        `address add ${to}/24 dev eth${underlay}`,
      ]);
    return this.#change(move(own, other), move(other, own));
  }

  /** Waits until all of a burst of echoes is answered, and both ways cross this interface of the node. */
  async waitUntilCarried(
    node: string,
    device: string,
    route: Route,
    flags: readonly string[] = [],
  ): Promise<void> {
    const { count, intervalMs, bytes } = ECHOES;
    await waitFor(
      `${device} of ${node} to carry the traffic`,
      async () => {
        const before = await this.countBytes(node, device);
        const answers = await ping(route.from, route.address, {
          count,
          intervalMs,
          flags: ["-s", `${bytes}`, ...flags],
        });
        const after = await this.countBytes(node, device);
        return (
          answers.length === count && Math.min(after.rx - before.rx, after.tx - before.tx) >= count * bytes
        );
      },
      { timeoutMs: 120_000 },
    );
  }

  async countBytes(node: string, device: string): Promise<{ rx: number; tx: number }> {
    const text = await run(
      this.#lab.host(node).inNetwork(["ip", "-json", "-statistics", "link", "show", device]),
    );
    const [{ stats64 }] = JSON.parse(text) as [{ stats64: Record<"rx" | "tx", { bytes: number }> }];
    return { rx: stats64.rx.bytes, tx: stats64.tx.bytes };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return uninterrupted(async () => {
      for (const undo of [...this.#undos].reverse()) await undo();
    });
  }

  #link(): Promise<AeroLink> {
    return this.cluster.get<AeroLink>("aerolink", DEFAULT_LINK);
  }

  #dropFromNodes(device: string, matches: readonly string[]): Promise<Undo> {
    return this.#drop(
      this.cluster.nodes.map((node) => `${node}-${device}`),
      ["ingress"],
      matches,
    );
  }

  async #drop(...what: Parameters<typeof dropInSwitch>): Promise<Undo> {
    return this.#remember(await dropInSwitch(...what));
  }

  async #change(apply: Undo, revert: Undo): Promise<Undo> {
    await apply();
    return this.#remember(revert);
  }

  #remember(revert: Undo): Undo {
    const undo = async (): Promise<void> => {
      if (this.#undos.delete(undo)) await revert();
    };
    this.#undos.add(undo);
    return undo;
  }
}
