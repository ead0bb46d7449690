/**
 * The crowd is the load of the scale benchmark: virtual nodes and their pods, enrolled in a real cluster as any
 * others would be.
 */

import { AERO_CLIENTS, AERO_LINKS, NODES, PODS } from "../../api/kinds.ts";
import { clientName, DEFAULT_LINK } from "../../api/names.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { linkSettings } from "../../kube/settings/settings.ts";
import { clientTrust } from "../../kube/settings/trust.ts";
import type { PodIdentity } from "../../link/protocol/model.ts";
import { UnderlaySocket } from "../../link/underlay/ip/underlay-socket.ts";
import { nodeId } from "../../link/wire/aero/identity.ts";
import { type Address, formatAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { inParallel, waitFor } from "../../process/wait.ts";
import { type SharedLink, VirtualNode } from "./virtual-node.ts";

/** The virtual nodes' addresses. */
export const CROWD_RANGE = "198.18.128.0/18";
export const PODS_PER_NODE = Number(process.env.AEROLINK_SCALE_PODS ?? 50);
const AT_ONCE = { calls: 16, requests: 48 } as const;
/** In a whole run, of requests that have timed out. */
const MAX_REPEATS = 200;
const REVIEW_INTERVAL_MS = 1_000;

/** What the benchmark can ask of a crowd in another process. Each takes a number, and gives one. */
export type Order = "grow" | "delegate" | "countUsing" | "takeDoubters" | "countLost" | "countRepeated";

export class Crowd implements Record<Order, (argument: number) => Promise<number>> {
  readonly #api: ApiClient;
  readonly #namespace: string;
  readonly #link: SharedLink;
  readonly #nodes: Map<Address, VirtualNode>;
  readonly #unserved: (readonly [VirtualNode, PodIdentity])[] = [];
  #lost = 0;
  #repeated = 0;

  static async open(api: ApiClient, namespace: string): Promise<Crowd> {
    const link = await api.get(AERO_LINKS, DEFAULT_LINK);
    const [settings, trust] = link ? [linkSettings(link), clientTrust(link)] : [];
    if (!settings || !trust) throw new Error("The default link is not ready");
    const nodes = new Map<Address, VirtualNode>();
    const port = settings.ports.client;
    const socket = new UnderlaySocket(port, {
      onDatagram: (datagram, { local }) => nodes.get(local)?.receive(datagram),
      onError() {},
    });
    // One timer for all the virtual nodes, in place of the one that each real runtime has.
    setInterval(() => nodes.forEach((node) => void node.review()), REVIEW_INTERVAL_MS);
    return new Crowd(api, namespace, { settings, trust, port, socket }, nodes);
  }

  private constructor(api: ApiClient, namespace: string, link: SharedLink, nodes: Map<Address, VirtualNode>) {
    this.#api = api;
    this.#namespace = namespace;
    this.#link = link;
    this.#nodes = nodes;
  }

  /** Adds Nodes, and Pods bound to them, until there are that many nodes. Returns how many pods wait for a prefix. */
  async grow(size: number): Promise<number> {
    const first = this.#nodes.size;
    const added = Array.from({ length: size - first }, (_, index) => {
      const address = parsePrefix(CROWD_RANGE).address + BigInt(first + index + 1);
      return new VirtualNode(`virtual-${first + index}`, address, this.#link, () => this.#lost++);
    });
    const seats = Array.from({ length: PODS_PER_NODE }, (_, seat) =>
      added.map((node) => ({ node, seat })),
    ).flat();
    await inParallel(added, AT_ONCE.calls, (node) => this.#createNode(node));
    await inParallel(seats, AT_ONCE.calls, async ({ node, seat }) => {
      this.#unserved.push([node, await this.#createPod(node.name, seat)]);
    });
    await inParallel(added, AT_ONCE.calls, (node) => this.#enrol(node));
    await waitFor("every virtual node to have a Server", () => added.every(({ server }) => server));
    return this.#unserved.length;
  }

  /** Gets every waiting pod its prefix, and returns the seconds that it took. */
  async delegate(): Promise<number> {
    const began = performance.now();
    await inParallel(this.#unserved.splice(0), AT_ONCE.requests, async ([node, pod]) => {
      let answer = await node.request(pod);
      // As a kubelet would.
      for (; answer.kind === "unavailable" && this.#repeated < MAX_REPEATS; this.#repeated++)
        answer = await node.request(pod);
      if (answer.kind !== "granted") throw new Error(`pod ${pod.name} got no prefix: ${answer.message}`);
    });
    return (performance.now() - began) / 1000;
  }

  /** The nodes that send by the Server with this id. */
  async countUsing(serverId: number): Promise<number> {
    const id = nodeId(this.#link.settings.identity, "server", serverId);
    return [...this.#nodes.values()].filter(({ server }) => server === id).length;
  }

  /** The nodes that have passed over the Server with this id, or taken it for dead, since the last time of asking. */
  async takeDoubters(serverId: number): Promise<number> {
    const id = nodeId(this.#link.settings.identity, "server", serverId);
    return [...this.#nodes.values()].filter(({ doubted }) => doubted.delete(id)).length;
  }

  /** The leases that a Server has ended. */
  async countLost(): Promise<number> {
    return this.#lost;
  }

  async countRepeated(): Promise<number> {
    return this.#repeated;
  }

  async #createNode({ name, address }: VirtualNode): Promise<void> {
    await this.#api.create(NODES, {
      metadata: { name, labels: { "kubernetes.io/os": "linux" } },
      status: { addresses: [{ type: "InternalIP", address: formatAddress(address) }] },
    });
  }

  async #createPod(nodeName: string, seat: number): Promise<PodIdentity> {
    const [namespace, name] = [this.#namespace, `${nodeName}-${seat}`];
    const spec = {
      nodeName,
      automountServiceAccountToken: false,
      containers: [{ name: "none", image: "none" }],
    };
    const { metadata } = await this.#api.create(PODS, { metadata: { namespace, name }, spec });
    return { namespace, name, uid: metadata.uid };
  }

  /** Its AeroClient is the operator's to make. */
  async #enrol(node: VirtualNode): Promise<void> {
    const name = clientName(node.name, DEFAULT_LINK);
    await waitFor(`AeroClient ${name}`, () =>
      this.#api.patch(AERO_CLIENTS, name, { spec: { publicKey: node.key.publicKey.text } }),
    );
    this.#nodes.set(node.address, node);
    node.start();
  }
}
