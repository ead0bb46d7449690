/**
 * The same packets go through the eBPF program and through the roles, over one forwarding table.
 * AEROLINK_FUZZ_SEED and AEROLINK_FUZZ_RUNS make it a longer search.
 */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { frameForRouter } from "../../../../link/datapath/devices/ethernet.ts";
import { Client } from "../../../../link/protocol/client/client.ts";
import { EVERYWHERE } from "../../../../link/protocol/forwarding/service-routes.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { Relay } from "../../../../link/protocol/relay/relay.ts";
import { Server } from "../../../../link/protocol/server/server.ts";
import { DROP_REASONS } from "../../../../link/wire/drop.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL, parseIp, writeIpChecksum } from "../../../../link/wire/ip/ip.ts";
import { ONLY_LINK } from "../../../../link/wire/nd/link-preference.ts";
import {
  acceptForms,
  at,
  establish,
  frameInForm,
  maps,
  POD_IFINDEX,
  POD_MAC,
  prefixOf,
  runRaw,
  startClient,
  startRuntime,
  tcp,
  wrap,
} from "./frames.ts";

const SEARCH = {
  seed: Number(process.env.AEROLINK_FUZZ_SEED ?? 1),
  numRuns: Number(process.env.AEROLINK_FUZZ_RUNS ?? 3_000),
};
/** The hosts of `prefixOf`: 9 is the Client's pod, 7 and 8 are neighbors', and nobody has 6. */
const HOSTS = [9, 9, 9, 7, 7, 8, 6];
const ODD = { 4: ["0.0.0.0", "224.0.0.1", "203.0.113.1"], 6: ["::", "fe80::1", "ff05::7", "2001:db8:9::1"] };

const addressOf = (family, hosts) =>
  fc.constantFrom(
    ...[...hosts, ...hosts].map((host) => prefixOf(family, host).address),
    ...ODD[family].map(parseAddress),
  );

/** Sound but for the edits, which change a byte of the headers or cut the packet short. */
const packetsAmong = (hosts) =>
  fc
    .constantFrom(4, 6)
    .chain((family) =>
      fc.record({
        family: fc.constant(family),
        source: addressOf(family, hosts),
        destination: addressOf(family, hosts),
        protocol: fc.constantFrom(0, 1, 6, 6, 17, 17, 44, 58, 60, 132, 253),
        hopLimit: fc.constantFrom(0, 1, 2, 64, 64, 64, 255),
        trafficClass: fc.nat(255),
        payload: fc.uint8Array({ maxLength: 80, size: "max" }),
        padding: fc.constantFrom(0, 0, 0, 0, 1250, 1340),
        edits: fc.oneof(
          fc.constant([]),
          fc.array(fc.tuple(fc.nat(47), fc.option(fc.nat(255))), { maxLength: 2 }),
        ),
      }),
    )
    .map(({ payload, padding, edits, ...header }) => {
      let bytes = buildIp(header, Buffer.concat([payload, Buffer.alloc(padding)]));
      for (const [position, value] of edits) {
        if (value === null) bytes = bytes.subarray(0, Math.max(1, bytes.length - position));
        else bytes[position] = value;
      }
      // A test run refuses a frame with no room for its IP header.
      bytes = Buffer.concat([bytes], Math.max(bytes.length, bytes[0] >> 4 === 4 ? 20 : 40));
      // A sender's own checksum is right, whatever else is wrong. Neither path checks it.
      if (parseIp(bytes).family === 4) writeIpChecksum(parseIp(bytes).bytes, 4);
      return establish(bytes);
    })
    // Only the kernel steers a connection's segment size, and it does so for both paths.
    .filter((bytes) => !mayOfferSegmentSize(parseIp(bytes)));
const packets = packetsAmong(HOSTS);

function mayOfferSegmentSize({ protocol, payload }) {
  return protocol === PROTOCOL.tcp && payload[13] & 0x02 && payload.includes(Buffer.of(2, 4), 20);
}

/** Whether the node's routes would take it to the link. */
function isForLink(packet) {
  const { family, source, destination } = parseIp(packet);
  return (
    source === prefixOf(family, 9).address &&
    [6, 7, 8].some((host) => destination === prefixOf(family, host).address)
  );
}

function roleOf(Role, self, table) {
  const settings = {
    identity: "link",
    mtu: 1500,
    routeOptimization: "none",
    servicePrefixes: [],
    servers: [],
    relays: [],
  };
  const underlays = [{ id: 0, up: true, addresses: [self.address], preferences: ONLY_LINK.preferences }];
  const environment = { randomBytes, wallClock: Date.now, underlayMtu: () => 1500 };
  return new Role({
    id: 1,
    name: "n1",
    held: [],
    port: self.port,
    table,
    environment,
    config: { settings, underlays },
  });
}

function dropsOf({ port }) {
  const copies = maps.counters.getCopies({ value: port });
  return Object.values(DROP_REASONS).map((code) => copies.reduce((sum, { drops }) => sum + drops[code], 0));
}

/** What a program does with a packet, or nothing if it leaves the packet to the stack or the slow path. */
function inKernel(self, program, packet, frame = frameForRouter(packet)) {
  const before = dropsOf(self);
  const { verdict, mac, bytes } = runRaw(program, frame);
  if (verdict === "drop") {
    const after = dropsOf(self);
    return { dropped: Object.keys(DROP_REASONS).find((_, i) => after[i] > before[i]) };
  }
  if (verdict === "stack") {
    assert.ok(
      bytes.subarray(0, packet.length).equals(packet) || program === "from_pod",
      "it was passed on changed",
    );
    return undefined;
  }
  const { source, destination, hopLimit, trafficClass, payload, bytes: whole } = parseIp(bytes);
  if (source !== self.address) return { [mac.equals(POD_MAC) ? "toPod" : "toStack"]: whole };
  const to = { address: destination, port: payload.readUInt16BE(2) };
  return { to, hopLimit, trafficClass, payload: parseIp(payload.subarray(8)).bytes };
}

/** The same for a role's effects. What it delivers passes the TAP device's program, as on a node. */
function inRole(self, effects) {
  const find = (kind) => effects.find((effect) => effect.kind === kind);
  if (!find("carried")) return { dropped: find("drop")?.reason };
  if (find("deliver"))
    return inKernel(self, "to_host", find("deliver").packet) ?? { toStack: find("deliver").packet };
  const { peer, hopLimit, trafficClass, payload } = find("send");
  return { to: peer, hopLimit, trafficClass, payload };
}

/** `compare` gives both outcomes. Each kind in `expected` must be seen, or the generator tests too little. */
function agree(arbitraries, expected, compare) {
  const seen = new Set();
  const property = fc.property(...arbitraries, (...inputs) => {
    const [kernel, role] = compare(...inputs);
    if (!kernel) return;
    assert.deepEqual(role, kernel);
    seen.add(kernel.dropped ?? Object.keys(kernel)[0]);
  });
  fc.assert(property, SEARCH);
  assert.deepEqual(
    expected.filter((kind) => !seen.has(kind)),
    [],
  );
}

/** What the kernel and the role each do with a packet from this neighbor. Only the kernel gets it in a `form`. */
function fromWire(self, role, payload, peer, trafficClass = 0, form = undefined) {
  // With its budget spent, the kernel drops what it would otherwise pass up to be explained.
  const second = Math.floor(monotonicMillis() / 1000);
  maps.counters.set({ value: self.port }, { second, spent: 1 << 20 });
  const frame = form
    ? frameInForm(form, peer, self, payload, { trafficClass })
    : frameForRouter(wrap(peer, self, payload, trafficClass));
  const kernel = inKernel(self, "from_wire", frame.subarray(14), frame);
  // The budget starts afresh with each second of the kernel's clock, which lags ours by a tick.
  if (!kernel?.dropped && maps.counters.getCopies({ value: self.port }).some((it) => it.second !== second))
    return fromWire(self, role, payload, peer, trafficClass, form);
  const datagram = { underlay: 0, peer, payload: Buffer.from(payload), hopLimit: 9, trafficClass };
  return [kernel, kernel && inRole(self, role.receive(monotonicMillis(), datagram))];
}

function agreeFromWire(self, role, senders, expected, generated = packets) {
  agree([generated, fc.constantFrom(...senders), fc.nat(255)], expected, (...inputs) =>
    fromWire(self, role, ...inputs),
  );
}

/**
 * A Relay with a Server, an exit to the outside, and three peer clusters. `east` has two Relays, and `east` and `west`
 * may send through this cluster to each other. Each neighbor has the prefixes of one host of `prefixOf`.
 */
const PEERING = {
  server: { host: 7, trust: { trusted: true } },
  east: { host: 11, trust: { trusted: false, clusterId: 1, transit: true } },
  alsoEast: { host: 12, trust: { trusted: false, clusterId: 1, transit: true } },
  west: { host: 21, trust: { trusted: false, clusterId: 2, transit: true } },
  closed: { host: 31, trust: { trusted: false, clusterId: 3, transit: false } },
};
/** It is in the range of `east`, which has announced no route to it. */
const UNROUTED_EAST = 13;
const OUTSIDE = { 4: parseAddress("203.0.113.1"), 6: parseAddress("2001:db8:9::1") };

/** Sender, source, destination, and the neighbor that gets the packet or the reason for its drop. */
const PEERING_RULES = [
  ["server", "server", "east", "east"],
  ["server", "server", "closed", "closed"],
  ["server", "server", "outside", "exit"],
  ["east", "east", "server", "server"],
  ["closed", "closed", "server", "server"],
  ["east", "alsoEast", "server", "server"],
  ["east", "unrouted", "server", "server"],
  ["east", "server", "server", "forged_source"],
  ["east", "west", "server", "forged_source"],
  ["east", "outside", "server", "forged_source"],
  ["east", "east", "west", "west"],
  ["west", "west", "alsoEast", "alsoEast"],
  ["east", "east", "closed", "no_route"],
  ["closed", "closed", "east", "no_route"],
  ["east", "east", "outside", "no_route"],
  ["east", "east", "east", "loop"],
  ["east", "east", "alsoEast", "loop"],
];

function startPeeredRelay(outer) {
  const self = at(outer, 2, 8062);
  const { table, routeTo } = startRuntime("relay", self);
  const neighbors = { exit: at(outer, 40, 8061) };
  const clusterPrefixes = new Map([[1, [4, 6].map((family) => prefixOf(family, UNROUTED_EAST))]]);
  for (const [name, { host, trust }] of Object.entries(PEERING)) {
    neighbors[name] = at(outer, host, 8062);
    const prefixes = [4, 6].map((family) => prefixOf(family, host));
    for (const prefix of prefixes) routeTo(neighbors[name], prefix);
    table.setTrust(endpointId(neighbors[name]), trust);
    if (trust.clusterId)
      clusterPrefixes.set(trust.clusterId, [...(clusterPrefixes.get(trust.clusterId) ?? []), ...prefixes]);
  }
  for (const [clusterId, prefixes] of clusterPrefixes) table.setClusterPrefixes(clusterId, prefixes);
  routeTo(neighbors.exit, EVERYWHERE);
  return { self, table, neighbors, role: roleOf(Relay, self, table) };
}

function peeringAddress(family, name) {
  return name === "outside"
    ? OUTSIDE[family]
    : prefixOf(family, PEERING[name]?.host ?? UNROUTED_EAST).address;
}

for (const outer of [4, 6]) {
  const [near, far, stranger, relay] = [
    at(outer, 3, 8061),
    at(outer, 4, 8061),
    at(outer, 5, 8061),
    at(outer, 6, 8062),
  ];
  const connect = ({ routeTo, reach }) => {
    for (const family of [4, 6]) {
      routeTo(near, prefixOf(family, 7));
      routeTo(far, prefixOf(family, 8));
    }
    reach(near, { proven: true });
  };
  const client = (options?) => {
    const runtime = startClient(outer, options);
    connect(runtime);
    return { ...runtime, role: roleOf(Client, runtime.self, runtime.table) };
  };

  test(`IPv${outer}: a Client takes the same from the wire by either path`, () => {
    const { self, server, role } = client();
    const outcomes = ["toPod", "toStack", "forged_source", "unknown_neighbor", "no_route"];
    agreeFromWire(self, role, [server, near, far, stranger], outcomes);
  });

  test(`IPv${outer}: a Client takes the same in a form as in the link's own encapsulation`, () => {
    const runtime = client({ ifindex: POD_IFINDEX });
    acceptForms(runtime);
    const { self, role } = runtime;
    const outcomes = ["toPod", "toStack", "forged_source", "no_route"];
    const senders = fc.constantFrom(near, far, stranger);
    agree([packets, senders], outcomes, (packet, peer) => fromWire(self, role, packet, peer, 0, "plain"));
    agree([packets, senders, fc.nat(255)], [...outcomes, "unknown_neighbor"], (...inputs) => {
      const [kernel, inUserSpace] = fromWire(self, role, ...inputs, "vxlan");
      // No socket gets what is not unicast data, so the kernel drops that itself.
      return kernel.dropped === "malformed" ? [] : [kernel, inUserSpace];
    });
  });

  test(`IPv${outer}: a Client sends the same for a pod by either path`, () => {
    const { self, table, role } = client();
    const entry = maps.roles.get({ value: self.port });
    const withPairings = (pairings, packet) => {
      maps.roles.set({ value: self.port }, { ...entry, pairings });
      // What `from_pod` leaves to the stack comes back by the link's device.
      return (
        inKernel(self, "from_pod", packet) ??
        (isForLink(packet) ? inKernel(self, "from_host", packet) : undefined)
      );
    };
    agree([packets], ["to", "forged_source", "malformed"], (packet) => {
      for (const family of [4, 6])
        table.setGrant(monotonicMillis(), { source: prefixOf(family, 9), neighbor: endpointId(near) });
      const kernel = withPairings(entry.pairings, packet);
      // What is for the node or its pods never meets the role.
      if (!kernel?.to && !kernel?.dropped) return [];
      const handedOver = withPairings(0, packet)?.toStack ?? packet;
      return [kernel, inRole(self, role.send(monotonicMillis(), Buffer.from(handedOver)))];
    });
  });

  test(`IPv${outer}: a Relay applies each rule of peering by either path`, () => {
    const { self, table, neighbors, role } = startPeeredRelay(outer);
    const check = (rule) => {
      const [sender, source, destination, expected] = rule;
      for (const family of [4, 6]) {
        const packet = tcp(peeringAddress(family, source), peeringAddress(family, destination));
        const [kernel, inUserSpace] = fromWire(self, role, packet, neighbors[sender]);
        assert.deepEqual(kernel?.to ?? kernel?.dropped, neighbors[expected] ?? expected, rule.join(" "));
        assert.deepEqual(inUserSpace, kernel, rule.join(" "));
      }
    };
    PEERING_RULES.forEach(check);

    table.setTrust(endpointId(neighbors.closed), { ...PEERING.closed.trust, transit: true });
    check(["east", "east", "closed", "closed"]);
    table.setClusterPrefixes(PEERING.east.trust.clusterId, []);
    check(["east", "east", "server", "forged_source"]);
  });

  test(`IPv${outer}: a Relay passes on the same among peer clusters by either path`, () => {
    const { self, neighbors, role } = startPeeredRelay(outer);
    const hosts = [...Object.values(PEERING).map(({ host }) => host), UNROUTED_EAST];
    const outcomes = ["to", "forged_source", "no_route", "loop"];
    agreeFromWire(self, role, Object.values(neighbors), outcomes, packetsAmong(hosts));
  });

  for (const [name, Role, port] of [
    ["server", Server, 8060],
    ["relay", Relay, 8062],
  ]) {
    test(`IPv${outer}: a ${name} passes on the same by either path`, () => {
      const self = at(outer, 2, port);
      const runtime = startRuntime(name, self);
      connect(runtime);
      runtime.reach(relay, { proven: true });
      runtime.table.setTrust(endpointId(relay), { trusted: true });
      if (Role === Server) runtime.table.setDefault(endpointId(relay));
      const outcomes = ["to", "forged_source", "unknown_neighbor", "no_route", "loop"];
      agreeFromWire(self, roleOf(Role, self, runtime.table), [near, far, stranger, relay], outcomes);
    });
  }
}
