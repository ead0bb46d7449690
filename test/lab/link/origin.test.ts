import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { ROUTER_MAC } from "../../../link/datapath/devices/ethernet.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL } from "../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../link/wire/ip/udp.ts";
import { lab, ping, run, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  containerIds,
  FAMILIES,
  growthOf,
  PORTS,
  sendOnUnderlay,
  settled,
} from "../support/link.ts";

const { status } = await settled();
const space = await workspace();
const [sender, receiver, bystander] = await space.startPods(
  lab.nodes.map(({ name }) => ({ name: `on-${name}`, node: name })),
);
const server = status.servers.find(({ node }) => node !== sender.node).node;

/** The receiver has no socket open, so its kernel counts each datagram that arrives. */
async function arrivals() {
  const counters = await run(
    (await receiver.network()).inNetwork(["nstat", "--ignore", "--noupdate", "--zeros", "Udp*NoPorts"]),
  );
  return [...counters.matchAll(/NoPorts\s+(\d+)/g)].reduce((sum, [, count]) => sum + Number(count), 0);
}

function datagramFrom(pod, family) {
  const header = {
    family,
    source: parseAddress(pod.address(family)),
    destination: parseAddress(receiver.address(family)),
    protocol: PROTOCOL.udp,
  };
  return buildIp(
    { ...header, hopLimit: 64, trafficClass: 0 },
    buildUdp(header, { sourcePort: 9, destinationPort: 9, payload: Buffer.from("hello") }),
  );
}

async function assertDropped(node, port, reason, count, action) {
  const before = await arrivals();
  const growth = await growthOf([node], port, action);
  assert.equal(growth.sum("aerolink_drops_total", { reason }), count);
  assert.equal(await arrivals(), before);
}

async function assertArrives(action) {
  const before = await arrivals();
  await action();
  await waitFor("the honest datagram", async () => (await arrivals()) === before + 1);
}

/** The second datagram shows that the first has had its time. */
async function assertOnlyLastArrives(first, last) {
  const before = await arrivals();
  await first();
  assert.equal(await arrivals(), before);
  await assertArrives(last);
  assert.equal(await arrivals(), before + 1);
}

const etherTypeOf = (packet) => Buffer.from(packet[0] >> 4 === 4 ? "0800" : "86dd", "hex");

function inVxlan(packet) {
  const header = Buffer.from("0800000000000100", "hex");
  return Buffer.concat([header, ROUTER_MAC, ROUTER_MAC, etherTypeOf(packet), packet]);
}

function toVxlanPort(from, payload) {
  const [source, destination] = [from, receiver.node].map((name) => parseAddress(lab.address(name, 4)));
  const header = { family: 4, source, destination, protocol: PROTOCOL.udp };
  const datagram = buildUdp(header, { sourcePort: 50_000, destinationPort: PORTS.vxlan, payload });
  return buildIp({ ...header, hopLimit: 64, trafficClass: 0 }, datagram);
}

/** Sends the packet as it is, to the MAC address of the receiver's node. */
async function sendFrame(from, packet) {
  const macOf = async (name) => {
    const [{ address }] = JSON.parse(
      await run(lab.host(name).inNetwork(["ip", "-json", "link", "show", "eth0"])),
    );
    return Buffer.from(address.replaceAll(":", ""), "hex");
  };
  const frame = Buffer.concat([await macOf(receiver.node), await macOf(from), etherTypeOf(packet), packet]);
  await run(lab.host(from).inNetwork(["sh", "-ec", "base64 -d | socat -u - INTERFACE:eth0"]), {
    input: frame.toString("base64"),
  });
}

for (const family of FAMILIES) {
  const forged = [datagramFrom(bystander, family)];

  test(`IPv${family}: a pod cannot send from another's address`, async (t) => {
    const network = await sender.network();
    const address = bystander.address(family);
    await run(network.inNetwork(["ip", "address", "add", address, "dev", "lo"]));
    t.after(() => run(network.inNetwork(["ip", "address", "del", address, "dev", "lo"])));
    await assertDropped(sender.node, undefined, "forged_source", 4, async () => {
      for (const target of [receiver.address(family), lab.address(sender.node, family)]) {
        assert.deepEqual(await ping(network, target, { count: 2, flags: ["-I", address, "-W", "0.2"] }), []);
      }
    });
  });

  test(`IPv${family}: a neighbor can send from its own prefixes and no others`, async () => {
    await becomeDirect(sender, receiver.address(family));
    const toClient = (payloads) =>
      sendOnUnderlay(sender.node, receiver.node, PORTS.client, PORTS.client, payloads);
    await assertArrives(() => toClient([datagramFrom(sender, family)]));

    await assertDropped(receiver.node, undefined, "forged_source", 1, () => toClient(forged));
    await assertDropped(server, PORTS.serverMetrics, "forged_source", 1, () =>
      sendOnUnderlay(sender.node, server, PORTS.client, PORTS.server, forged),
    );
  });

  test(`IPv${family}: the same holds in VXLAN, which neither a stranger nor a pod can send`, async () => {
    await becomeDirect(sender, receiver.address(family));
    const honest = inVxlan(datagramFrom(sender, family));
    const send = (from, payload) => sendFrame(from, toVxlanPort(from, payload));
    await assertArrives(() => send(sender.node, honest));
    await assertDropped(receiver.node, undefined, "forged_source", 1, () =>
      send(sender.node, inVxlan(forged[0])),
    );
    await assertDropped(receiver.node, undefined, "unknown_neighbor", 1, () => send("h1", honest));
    const script = `echo ${honest.toString("base64")} | base64 -d | socat -u - UDP4:${lab.address(receiver.node, 4)}:${PORTS.vxlan}`;
    await assertOnlyLastArrives(
      () => sender.exec(["sh", "-c", script]),
      () => send(sender.node, honest),
    );
  });

  test(`IPv${family}: the same holds with no tunnel, where a neighbor is known by its MAC address`, async () => {
    await becomeDirect(sender, receiver.address(family));
    const honest = datagramFrom(sender, family);
    await assertArrives(() => sendFrame(sender.node, honest));
    await assertDropped(receiver.node, undefined, "forged_source", 1, () =>
      sendFrame(sender.node, forged[0]),
    );
    await assertOnlyLastArrives(
      () => sendFrame("h1", honest),
      () => sendFrame(sender.node, honest),
    );
  });

  test(`IPv${family}: no role takes data from a stranger`, async () => {
    const relay = status.relays.find(({ node }) => node !== sender.node).node;
    const targets = [
      [receiver.node, PORTS.client, undefined],
      [server, PORTS.server, PORTS.serverMetrics],
      [relay, PORTS.relay, PORTS.relayMetrics],
    ];
    for (const [node, port, metrics] of targets) {
      await assertDropped(node, metrics, "unknown_neighbor", 1, () =>
        sendOnUnderlay(sender.node, node, 40000, port, forged),
      );
    }
  });
}

test("a pod cannot pass for its node's Client by sending from the Client's port", async () => {
  await becomeDirect(sender, receiver.address(4));
  const send = `echo ${datagramFrom(sender, 4).toString("base64")} | base64 -d | socat -u - UDP4:${lab.address(receiver.node, 4)}:${PORTS.client},sourceport=${PORTS.client}`;
  await assertDropped(receiver.node, undefined, "unknown_neighbor", 1, () => sender.exec(["sh", "-c", send]));
});

test("malformed packets are counted, and stop no process", async () => {
  const starts = [
    [0x45],
    [0x60],
    [0x0c, 0x29],
    [0x08, 0x04],
    [0x0e],
    [0x00],
    [0x60, 0, 0, 0, 0, 24, 58, 255, 0xfe, 0x80],
  ];
  const junk = fc
    .tuple(fc.constantFrom(...starts), fc.uint8Array({ maxLength: 120, size: "max" }))
    .map((parts) => Buffer.concat(parts.map((part) => Buffer.from(part))));
  const payloads = fc.sample(junk, { seed: 8060, numRuns: 100 });
  const before = await containerIds();
  const relay = status.relays.find(({ node }) => node !== server).node;
  for (const [from, sourcePort, node, port, metrics] of [
    [sender.node, PORTS.client, receiver.node, PORTS.client, undefined],
    [sender.node, PORTS.client, server, PORTS.server, PORTS.serverMetrics],
    [server, PORTS.server, relay, PORTS.relay, PORTS.relayMetrics],
  ]) {
    const growth = await growthOf([node], metrics, () =>
      sendOnUnderlay(from, node, sourcePort, port, payloads),
    );
    assert.ok(growth.sum("aerolink_drops_total", { reason: "malformed" }) > 50);
  }
  assert.deepEqual(await containerIds(), before);
  await assertReaches(await sender.network(), receiver.address(6));
});
