/** Changing and inspecting the lab's links. */
import assert from "node:assert/strict";
import { after } from "node:test";
import { podsOf } from "../../../lab/probes/components.ts";
import { cluster, isReady, lab, Metrics, NAMESPACE, ping, run, tcpThroughput, waitFor } from "./index.ts";

export const PORTS = {
  server: 8060,
  client: 8061,
  relay: 8062,
  vxlan: 8063,
  serverMetrics: 8063,
  relayMetrics: 8064,
};
export const FAMILIES = [4, 6] as const;

const patch = (spec) =>
  cluster.kubectl(["patch", "aerolink", "default", "--type=merge", `--patch=${JSON.stringify({ spec })}`]);

export const getLink = (name = "default") => cluster.get("aerolink", name);

/** Waits until the link, its Servers and Relays, and every node's Client have caught up with its spec. */
export function settled(name = "default") {
  return waitFor(
    `link ${name} to settle`,
    async () => {
      const link = await getLink(name);
      assert.ok(
        isReady(link) && link.status.observedGeneration === link.metadata.generation,
        "the link is not ready",
      );
      const stage = link.spec.encryption === "wireguard" ? "On" : "Off";
      assert.equal(link.status.encryption?.stage ?? stage, stage);
      for (const role of ["servers", "relays"]) {
        assert.equal(link.status[role].length, Math.min(link.spec[role].replicas, cluster.nodes.length));
      }
      const addresses = link.status.servers.map((server) => server.addresses[0]);
      for (const client of await cluster.list("aeroclients", `--field-selector=spec.link=${name}`)) {
        const up = client.status.servers.filter(
          ({ state, address }) => state === "up" && addresses.some((it) => address.includes(it)),
        );
        assert.ok(isReady(client), `${client.metadata.name} is not ready`);
        assert.equal(up.length, Math.min(link.spec.servers.perClient, addresses.length));
        assert.equal(client.status.dataPath.mode === "userspace", !link.spec.fastPath);
      }
      return link;
    },
    { timeoutMs: 120_000, intervalMs: 500 },
  );
}

/** Changes the default link until the test ends. */
export async function editLink(t, spec) {
  const before = (await getLink()).spec;
  t.after(async () => {
    await patch(Object.fromEntries(Object.keys(spec).map((key) => [key, before[key] ?? null])));
    await settled();
  });
  await patch(spec);
  return settled();
}

/** Until the file ends, new pods get an MTU of 1500, so their full-size packets cross the underlay in fragments. */
export const forceFragments = () => editLink({ after }, { mtu: 1500 });

/** For `editLink`: direct data keeps the format of the link's protocol. */
export const OWN_FORMAT = { encapsulation: { type: "aero" } };

/** For `dropOnWire`: what goes straight from one Client to another, in each of the ways that it can. */
export const DIRECT = {
  plain: ["ip saddr 10.128.0.0/9", "ip6 saddr fc00::/7 ip6 saddr != fd00:100::/24"],
  vxlan: [`udp dport ${PORTS.vxlan}`],
  own: [`udp sport ${PORTS.client} udp dport ${PORTS.client}`],
};

/** The payload of an echo or a UDP datagram that fills the MTU of the place's eth0. */
export async function fullSize(place, family) {
  const [{ mtu }] = JSON.parse(await run(place.inNetwork(["ip", "-json", "link", "show", "eth0"])));
  return mtu - (family === 4 ? 28 : 48);
}

export const componentPods = (component, node?) => podsOf(cluster, [component], node);

/** Changes if any of Aerolink's containers has been restarted or replaced. */
export async function containerIds() {
  const pods = await cluster.list("pods", `--namespace=${NAMESPACE}`);
  return pods.flatMap((pod) => pod.status.containerStatuses.map(({ containerID }) => containerID)).sort();
}

export async function growthOf(nodes, port, action) {
  const hosts = nodes.map((node) => lab.host(node));
  const before = await Metrics.scrape(hosts, port);
  await action();
  return (await Metrics.scrape(hosts, port)).since(before);
}

/** Ping sends further echoes while replies are late, so a capture may hold more than `count`. */
export async function assertReaches(from, address, options = {}) {
  const { count = 3, flags = [] } = options as { count?: number; flags?: string[] };
  // With no deadline, ping waits only two round trips for its last reply.
  const patient = { ...options, flags: ["-w", "5", ...flags] };
  assert.equal((await ping(from, address, patient)).length, count, `echoes answered by ${address}`);
}

/** Pings until the sender's node carries all of them by a direct path. */
export function becomeDirect(pod, address) {
  return waitFor(
    `a direct path from ${pod.name} to ${address}`,
    async () => {
      const growth = await growthOf([pod.node], undefined, async () =>
        assertReaches(await pod.network(), address),
      );
      assert.equal(growth.sum("aerolink_packets_total", { action: "relayed" }), 0);
      assert.ok(growth.sum("aerolink_packets_total", { action: "direct" }) >= 3);
      return true;
    },
    { timeoutMs: 60_000 },
  );
}

/** Pings until the sender's node carries all of them through a Server. */
export function becomeRelayed(pod, address) {
  return waitFor(`${pod.name} to reach ${address} through a Server`, async () => {
    const growth = await growthOf([pod.node], undefined, async () =>
      assertReaches(await pod.network(), address),
    );
    return growth.sum("aerolink_packets_total", { action: "direct" }) === 0;
  });
}

export function eventuallyReaches(from, address, { timeoutMs = undefined, flags = [] } = {}) {
  const check = () => assertReaches(from, address, { flags }).then(() => true);
  return waitFor(`${address} to answer`, check, { timeoutMs });
}

/** A sender that has no route counts. A ping that cannot run for any other cause is no proof of silence. */
export function becomeUnreachable(from, address) {
  const hasNoRoute = (error) =>
    /connect: (Network is unreachable|No route to host)/.test(error.message) || Promise.reject(error);
  const check = () =>
    ping(from, address, { flags: ["-w", "1"] }).then((replies) => replies.length === 0, hasNoRoute);
  return waitFor(`${address} to fall silent`, check);
}

/** Waits until the condition has that reason, and returns it. */
export function conditionBecomes(
  where,
  kind,
  name,
  reason,
  { type = "Ready", timeoutMs = 60_000, flags = [] } = {},
) {
  const check = async () => {
    const found = (await where.get(kind, name, ...flags)).status?.conditions?.find((it) => it.type === type);
    assert.equal(found?.reason, reason, `it is ${found?.reason}: ${found?.message}`);
    return found;
  };
  return waitFor(`${type} of ${kind} ${name} to be ${reason}`, check, { timeoutMs, intervalMs: 500 });
}

export const patchOf = (where, kind, name, patch) =>
  where.kubectl(["patch", kind, name, "--type=merge", `--patch=${JSON.stringify(patch)}`]);

/** Sends UDP payloads to a node's IPv4 address from any source port, one in use included. */
export async function sendOnUnderlay(from, to, sourcePort, destinationPort, payloads) {
  const lines = payloads.map((payload) => {
    const header = Buffer.alloc(8);
    [sourcePort, destinationPort, 8 + payload.length].forEach(
      (value, i) => void header.writeUInt16BE(value, 2 * i),
    );
    return `${Buffer.concat([header, payload]).toString("base64")}\n`;
  });
  const script = 'while read -r line; do echo "$line" | base64 -d | socat -u - "IP4-SENDTO:$0:17"; done';
  await run(lab.host(from).inNetwork(["sh", "-ec", script, lab.address(to, 4)]), { input: lines.join("") });
}

/** The mean size of the packets in which bulk TCP enters the receiver's stack. */
export async function meanArrival(route) {
  const hook = "type filter hook prerouting priority 0; tcp dport 5201 counter";
  const nft = (input) => run(route.to.inNetwork(["nft", "--file", "-"]), { input });
  await nft(`table inet sizes { chain arrivals { ${hook}; }; }\n`);
  await tcpThroughput(route, 1);
  const [, packets, bytes] = /packets (\d+) bytes (\d+)/.exec(await nft("list table inet sizes\n"));
  await nft("delete table inet sizes\n");
  return bytes / packets;
}
