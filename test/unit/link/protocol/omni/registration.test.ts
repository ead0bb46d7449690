import assert from "node:assert/strict";
import { test } from "node:test";
import { aeroAddress, infraAddress } from "../../../../../link/wire/aero/aero-address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { ulaOf } from "../../../../../link/wire/omni/address.ts";
import { parseOmniMessage } from "../../../../../link/wire/omni/messages/message.ts";
import { buildAtomic, parseAtomic } from "../../../../../link/wire/omni/oal/oal-packet.ts";
import { valuesOf } from "../../../../../link/wire/omni/options/sub-options.ts";
import { Link } from "../simulation/link.ts";
import { between, carrierIn, twoPods } from "./support.ts";

/** A list that grows with the ND messages of one kind. Those in fragments are put together. */
function watch({ net }, kind) {
  const [seen, pieces] = [[], new Map()];
  net.intercept((datagram) => {
    const { form, index, identification, offset, more, data, source } = carrierIn(datagram);
    if (form !== "full" || index !== undefined) return;
    const bytes = Buffer.concat([offset > 0 ? pieces.get(identification) : Buffer.alloc(0), data]);
    pieces.set(identification, bytes);
    const packet = parseIp(bytes);
    const message = more || packet.kind === "drop" ? undefined : parseOmniMessage(packet, 253);
    if (message?.kind === kind) seen.push({ ...message, datagram, packet, oalSource: source });
  });
  return seen;
}

const kindsOf = ({ subOptions }) => subOptions.map(({ kind }) => kind);

test("a prefix comes in one RS and RA, which are laid out as §15 says", () => {
  const link = new Link({ omni: {}, authentication: "required", serversPerClient: 1 });
  const [solicitations, advertisements] = [watch(link, "rs"), watch(link, "ra")];
  const pod = link.addPod(link.clients[0], { wants: [{ family: 6, length: 56 }] });
  const [[rs], [ra]] = [solicitations, advertisements];
  assert.deepEqual([solicitations.length, advertisements.length], [1, 1]);

  assert.deepEqual(
    [rs.source, rs.destination.toString(16), rs.header.prefixLength],
    [0n, `ff02${"0".repeat(27)}2`, 56],
  );
  assert.equal((rs.oalSource >> 64n) & 0xffffn, 0xffffn, "a Temporary ULA");
  assert.deepEqual(kindsOf(rs).slice(0, 3), ["authentication", "attributes", "dhcp"]);
  assert.equal(rs.packet.payload.readUInt16BE(2), 0, "a signed message has no checksum");
  assert.equal(valuesOf(rs.subOptions, "dhcp")[0][0], 1, "a Solicit");

  const { server } = pod.client;
  assert.deepEqual(
    [ra.source, ra.destination, ra.header.prefixLength],
    [infraAddress(server.id), aeroAddress(pod[6]), 56],
  );
  assert.equal(ra.oalSource, ulaOf(link.settings.omni.ulaPrefix, ra.source));
  assert.deepEqual(kindsOf(ra), ["authentication", "attributes", "origin", "dhcp"]);
  assert.deepEqual(valuesOf(ra.subOptions, "attributes")[0].server, {
    id: server.id,
    address: server.endpoint.address,
  });
  assert.deepEqual(valuesOf(ra.subOptions, "origin"), [pod.client.endpoint]);
  assert.deepEqual(
    ra.others.map(([type]) => type),
    [3, 3],
  );

  pod.client.release(pod.holder);
  link.net.run(1_000);
  assert.deepEqual([solicitations.at(-1).header.prefixLength, link.database.leases.size], [0, 0]);
});

test("a message with any byte changed, or sent again, is refused", () => {
  const { net, a, b } = twoPods({ authentication: "required", underlay: { mtu: 576 } });
  const { datagrams } = net.capture(
    (it) => between(a, b)(it) && parseAtomic(it.payload).payload?.[0] === 135,
    { lose: true },
  );
  net.run(600, () => datagrams.length > 0);
  const [probe] = datagrams;
  const { oal, bytes } = parseAtomic(probe.payload);
  const refusal = (packet) => {
    const payload = buildAtomic({ form: "full", ...oal }, packet);
    const datagram = { underlay: 0, peer: probe.from, payload, hopLimit: 64, trafficClass: 0 };
    return b.client.role.receive(net.now, datagram).find(({ kind }) => kind === "drop")?.reason;
  };
  // The pseudo-header that is signed has no traffic class, flow label or hop limit.
  for (const at of [...bytes.keys()].filter((at) => at >= 4 && at !== 7)) {
    const changed = Buffer.from(bytes);
    changed[at] ^= 1;
    assert.ok(refusal(changed), `byte ${at}`);
  }
  assert.deepEqual([refusal(bytes), refusal(bytes)], [undefined, "replayed"]);
});

test("a Client that leaves a Server it cannot reach names it in a Departure", () => {
  const link = new Link({ omni: {}, serversPerClient: 1 });
  const [pod] = link.addPods();
  const old = pod.client.server;
  const solicitations = watch(link, "rs");
  link.net.block(pod.client, old);
  link.net.run(4_000);
  const departures = solicitations.flatMap(({ subOptions }) => valuesOf(subOptions, "departure"));
  assert.deepEqual(departures[0], { firstHop: old.id, hub: old.id });
  assert.deepEqual(
    link.serversOf(pod),
    link.servers.filter((it) => it !== old),
  );
});

/** The first node reaches only the first Server, which cannot read the leases. */
function edgeSite(authentication) {
  const prepare = ({ net, clients, servers: [edge, ...others] }) => {
    edge.hasDatabase = false;
    for (const server of others) net.block(clients[0], server);
  };
  const link = new Link({ omni: {}, servers: 3, authentication, prepare });
  link.net.run(3_000);
  return link;
}

for (const authentication of ["required", "none"]) {
  test(`a first-hop Server with no database has a Hub delegate (authentication: ${authentication})`, () => {
    const link = edgeSite(authentication);
    const advertisements = watch(link, "ra");
    const [a, b] = link.addPods();
    const ra = advertisements.find(({ datagram }) => a.client.isAt(datagram.to));
    assert.ok(ra.flags === 0x04 && link.servers.slice(1).some(({ id }) => ra.source === infraAddress(id)));
    assert.deepEqual(link.serversOf(a), [link.servers[0]]);
    assert.deepEqual([link.flow(a, b).lost, link.flow(b, a).lost], [0, 0]);
    a.client.release(a.holder);
    link.net.run(1_000);
    assert.deepEqual([link.serversOf(a), [...link.database.leases.keys()]], [[], [b.holder.id]]);
  });
}

test("when that Hub fails, three RAs say so, and the Client registers with another", () => {
  const link = edgeSite("required");
  const advertisements = watch(link, "ra");
  const a = link.addPod(link.clients[0]);
  const toClient = () => advertisements.splice(0).filter(({ datagram }) => a.client.isAt(datagram.to));
  const [{ source }] = toClient();
  link.servers.find(({ id }) => infraAddress(id) === source).kill();
  link.net.run(3_000);
  const after = toClient();
  assert.deepEqual(
    after.filter((it) => it.routerSeconds === 0).map((it) => it.source),
    [source, source, source],
  );
  assert.ok(after.some((it) => it.header.prefixLength === 64 && it.source !== source));
});

test("only a Server may speak for another's Client", () => {
  const link = new Link({ omni: {}, authentication: "required", serversPerClient: 1 });
  const [victim, thief] = link.clients;
  const { role } = thief;
  const send = role.context.control.send.bind(role.context.control);
  const proxiedFor = { nodeId: victim.nodeId, proven: true, from: victim.endpoint };
  role.context.control.send = (to, message, options) => send(to, { ...message, proxiedFor }, options);
  assert.equal(link.request(thief, link.newHolder(), { timeoutMs: 1_000 }).kind, "unavailable");
  assert.ok(link.database.leases.size === 0 && thief.server.drops.unexpected > 0);
});
