import assert from "node:assert/strict";
import { test } from "node:test";
import { KEY_AGE_MS } from "../../../../../link/protocol/auth/association.ts";
import { EphemeralKey, MacKey } from "../../../../../link/trust/key-agreement.ts";
import { verifyKeyOffer } from "../../../../../link/underlay/wireguard/key-offer.ts";
import { buildAgreement } from "../../../../../link/wire/aero/mac.ts";
import { addMac, removeSignature } from "../../../../../link/wire/aero/signature.ts";
import { drop } from "../../../../../link/wire/drop.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { buildNd, unsolicitedFrom } from "../../../../../link/wire/nd/nd.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const hex = (text) => Buffer.from(text, "hex");
const SETTLE_MS = 25_000;

function start(protocol, options) {
  const omni = protocol === "omni" ? {} : undefined;
  const link = new Link({ authentication: "required", clients: 1, servers: 1, relays: 1, omni, ...options });
  link.addPods();
  link.net.run(SETTLE_MS);
  return { link, net: link.net, client: link.clients[0], server: link.servers[0] };
}

function open(node, { payload }) {
  const { dialect } = node.role.authenticator;
  return dialect.removeSignature(dialect.unframe(payload));
}

/** The messages that two nodes exchange in this time. */
function exchanged(a, b, ms) {
  const between = ({ from, to }) => (a.isAt(from) && b.isAt(to)) || (b.isAt(from) && a.isAt(to));
  const { datagrams, stop } = a.net.capture(between);
  a.net.run(ms);
  stop();
  return datagrams.filter(messageIn).map((datagram) => ({ ...datagram, ...open(a, datagram) }));
}

const proofsOf = (messages) => [...new Set(messages.map(({ kind }) => kind))];

/** The next probe of a Client to its Server, which does not arrive. */
function heldProbe({ net, client, server }) {
  const isProbe = (it) =>
    client.isAt(it.from) && server.isAt(it.to) && messageIn(it)?.kind === "solicitation";
  const { datagrams, stop } = net.capture(isProbe, { lose: true });
  net.run(SETTLE_MS, () => datagrams.length > 0);
  stop();
  return datagrams[0];
}

const packetOf = (node, { payload }) => node.role.authenticator.dialect.unframe(payload);

/** From its next start, the node knows only signatures, and takes a MAC block for none. */
function rollBack(node) {
  const create = node.createRole.bind(node);
  node.createRole = (options) => {
    const role = create(options);
    const { authenticator } = role;
    const [{ dialect }, verify] = [authenticator, authenticator.verify.bind(authenticator)];
    Object.assign(authenticator, {
      write: (message, to, ...rest) => authenticator.sign(dialect.build(message, ...rest), to),
      verify: (packet) =>
        dialect.removeSignature(packet).kind === "tagged" ? drop("unsigned") : verify(packet),
      agree() {},
    });
    return role;
  };
}

/** The nodes that take a path for down from now on. */
function watchPaths(link) {
  const down = [];
  for (const node of link.nodes) {
    const apply = node.apply?.bind(node);
    node.apply = (effect) => {
      if (effect.kind === "path" && effect.state === "down") down.push(node.kind);
      apply?.(effect);
    };
  }
  return down;
}

test("the shares and the tag are those of RFC 7748 §6.1 and RFC 4868 §2.7.2.1", () => {
  const alice = new EphemeralKey(hex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"));
  assert.deepEqual(alice.share, hex("8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"));
  const tag = new MacKey(Buffer.alloc(32, 0x0b)).tag(Buffer.from("Hi There"));
  assert.deepEqual(tag, hex("198a607eb44bfbc69903a0f1cf2bbdc5"));
});

test("keys differ by direction and with each node's ID and epoch, and a share of small order gives none", () => {
  const [x, y] = [1, 2].map((fill) => new EphemeralKey(Buffer.alloc(32, fill)));
  const [a, b] = [x, y].map(({ share }, n) => ({ id: `0${n}`.repeat(16), epoch: `1${n}`.repeat(8), share }));
  const [ours, theirs, text] = [x.agree(a, b), y.agree(a, b), Buffer.from("probe")];
  assert.equal(ours.keyId, theirs.keyId);
  assert.ok(theirs.inbound.verify(text, ours.outbound.tag(text)));
  assert.ok(!ours.inbound.verify(text, ours.outbound.tag(text)));
  for (const other of [{ id: "ff".repeat(16) }, { epoch: "ff".repeat(8) }]) {
    for (const keys of [y.agree({ ...a, ...other }, b), y.agree(a, { ...b, ...other })])
      assert.ok(!keys.inbound.verify(text, ours.outbound.tag(text)));
  }
  assert.equal(x.agree(a, { ...b, share: Buffer.alloc(32) }), undefined);
});

test("a message whose contents look like the start of a signature block keeps its MAC", () => {
  const introduction = Buffer.alloc(138);
  introduction.set([253, 22, 0x80], 2);
  const packet = parseIp(buildNd(unsolicitedFrom(parseAddress("fe80::1"), { introduction })));
  const block = { keyId: "ab".repeat(8), sequence: 7, timestamp: 9, notice: false };
  const bytes = addMac(packet, block, () => Buffer.alloc(16));
  assert.deepEqual([...bytes.subarray(-176, -173)], [253, 22, 0x80]);
  assert.deepEqual(removeSignature(parseIp(bytes)).block, block);
});

for (const protocol of ["aero", "omni"]) {
  test(`${protocol}: neighbors that have met send only MACs, for leases too`, () => {
    const { link, client, server } = start(protocol);
    client.request(link.newHolder());
    const messages = exchanged(client, server, SETTLE_MS);
    assert.ok(messages.some((it) => messageIn(it).type === "reply"));
    assert.deepEqual(proofsOf(messages), ["tagged"]);
    assert.deepEqual(proofsOf(exchanged(server, link.relays[0], SETTLE_MS)), ["tagged"]);
  });

  test(`${protocol}: a message with a MAC is taken once, only as it was sent, and only by its receiver`, () => {
    const stage = start(protocol);
    const { client, server } = stage;
    const packet = packetOf(client, heldProbe(stage));
    const { authenticator } = server.role;
    // Swapping two words keeps an Internet checksum right. The hop limit and the flow label are the parser's to judge.
    for (let at = 44; at + 4 <= packet.bytes.length; at += 2) {
      const bytes = Buffer.from(packet.bytes);
      bytes.writeUInt32BE(packet.bytes.readUInt16BE(at + 2) * 0x10000 + packet.bytes.readUInt16BE(at), at);
      if (!bytes.equals(packet.bytes))
        assert.notEqual(authenticator.verify(parseIp(bytes)).kind, "accepted", at);
    }
    assert.equal(client.role.authenticator.verify(packet).reason, "bad_signature");
    const { sender, proven } = authenticator.verify(packet);
    assert.deepEqual([sender, proven], [client.nodeId, true]);
    assert.equal(authenticator.verify(packet).reason, "replayed");
  });

  for (const [change, reason, apply] of [
    ["is revoked", "unknown_sender", (trust, client) => trust.revoke(client)],
    ["is enrolled anew", "bad_signature", (trust, client) => trust.enrol(client)],
    [
      "has its key replaced",
      "bad_signature",
      (trust, { nodeId }) => trust.directory.get(nodeId).keys.fill(trust.newKey().publicKey),
    ],
  ]) {
    test(`${protocol}: the very next MAC is refused when its sender ${change}`, () => {
      const stage = start(protocol);
      const probe = heldProbe(stage);
      assert.equal(open(stage.client, probe).kind, "tagged");
      apply(stage.link.trust, stage.client);
      assert.equal(stage.server.role.authenticator.verify(packetOf(stage.client, probe)).reason, reason);
    });
  }

  for (const end of ["client", "server"]) {
    for (const [event, prepare, proof] of [
      ["restarts", () => {}, "tagged"],
      ["is rolled back", rollBack, "signed"],
    ]) {
      test(`${protocol}: no path goes down when a ${end} ${event}`, () => {
        const stage = start(protocol);
        const down = watchPaths(stage.link);
        prepare(stage[end]);
        stage[end].restart({ keepTable: true });
        stage.net.run(SETTLE_MS);
        assert.deepEqual(proofsOf(exchanged(stage.client, stage.server, SETTLE_MS)), [proof]);
        assert.deepEqual(down, []);
        stage.link.addPod(stage.client);
      });
    }
  }

  test(`${protocol}: a restarted Server answers within two round trips, and its notice amplifies and reveals nothing`, () => {
    const stage = start(protocol);
    const { client, server, net } = stage;
    const probe = heldProbe(stage);
    server.restart({ keepTable: true });
    net.deliver(probe);
    const answers = exchanged(client, server, 4).filter(({ from }) => server.isAt(from));
    assert.ok(answers[0].block.notice && answers[0].size <= probe.size);
    const { epoch } = answers.find((it) => messageIn(it).solicited).block;
    assert.ok(!answers[0].payload.includes(hex(epoch)));
  });

  test(`${protocol}: keys are renewed with no drop, and the old ones are then forgotten`, () => {
    const stage = start(protocol, { probeIntervalMs: 5_000 });
    const { link, client, server } = stage;
    const first = packetOf(client, heldProbe(stage));
    for (const node of link.nodes) node.drops = {};
    const messages = exchanged(client, server, 2 * KEY_AGE_MS.latest + SETTLE_MS);
    assert.equal(new Set(messages.flatMap(({ block }) => block.keyId ?? [])).size, 3);
    for (const { drops } of link.nodes) assert.deepEqual(drops, {});
    assert.equal(server.role.authenticator.verify(first).reason, "stale_epoch");
  });

  test(`${protocol}: a step of the clock is measured, and messages are refused from 30 s`, () => {
    const { client, server, net } = start(protocol);
    for (const offsetMs of [20_000, 40_000]) {
      client.clockOffsetMs = offsetMs;
      net.run(SETTLE_MS);
      assert.ok(Math.abs(client.role.authenticator.clockOffsetMs(server.nodeId) + offsetMs) < 100);
      assert.equal(server.drops.expired > 0, offsetMs > 30_000);
    }
  });

  test(`${protocol}: after any loss, reordering, restarts and forged notices, all go back to MACs`, () => {
    for (let seed = 1; seed <= 6; seed++) {
      const { link, net, client, server } = start(protocol, { seed });
      Object.assign(net, { loss: 0.3, duplication: 0.2, jitterMs: 700 });
      const stop = net.intercept((datagram) => {
        const { kind, block, packet } = (messageIn(datagram) && open(client, datagram)) || {};
        if (kind !== "tagged" || net.random() > 0.1) return false;
        const { dialect } = client.role.authenticator;
        const empty = parseIp(dialect.build(unsolicitedFrom(packet.source, {})));
        const forged = dialect.addMac(empty, { ...block, notice: true }, () => net.randomBytes(8));
        net.deliver({ from: datagram.to, to: datagram.from, payload: dialect.frame(forged, seed) });
        return false;
      });
      for (let round = 0; round < 8; round++) {
        link.nodes[Math.floor(net.random() * link.nodes.length)].restart({ keepTable: true });
        net.run(net.random() * 6_000);
      }
      stop();
      Object.assign(net, { loss: 0, duplication: 0, jitterMs: 0 });
      net.run(SETTLE_MS);
      for (const other of [client, link.relays[0]])
        assert.deepEqual(proofsOf(exchanged(other, server, SETTLE_MS)), ["tagged"], `seed ${seed}`);
    }
  });
}

test("a peer that has stalled gets one signed question a second, however many are asked", () => {
  const stage = start("aero");
  const { client, server, net } = stage;
  const probe = messageIn(heldProbe(stage));
  server.kill();
  const ask = (role, now) => role.context.step(now, () => role.context.control.send(server.nodeId, probe));
  for (let ms = 0; ms < 3_000; ms += 50) net.after(ms, () => client.run(ask));
  const signed = exchanged(client, server, 3_000).filter(({ kind }) => kind === "signed");
  assert.equal(new Set(signed.map(({ block }) => block.timestamp)).size, 3);
});

test("a MAC is neither taken nor answered outside WireGuard", () => {
  const { server } = start("aero");
  const packet = parseIp(buildNd(unsolicitedFrom(parseAddress("fe80::1"), {})));
  const block = { keyId: "ab".repeat(8), sequence: 7, timestamp: 9, notice: false };
  const payload = addMac(packet, block, () => Buffer.alloc(16));
  assert.deepEqual(verifyKeyOffer(server.role.authenticator, payload), drop("unencrypted"));
});

test("a node that offers a new share in every probe gets two agreements a second", () => {
  const stage = start("aero");
  const { client, server, net } = stage;
  const probe = heldProbe(stage);
  const [message, { authenticator }] = [messageIn(probe), client.role];
  for (let count = 0; count < 50; count++) {
    const { share } = new EphemeralKey(net.randomBytes(32));
    const options = { ...message.options, agreement: buildAgreement({ step: 1, share, echo: hex("") }) };
    const packet = authenticator.dialect.build({ ...message, options });
    net.deliver({ ...probe, payload: authenticator.sign(packet, server.nodeId) });
  }
  const answers = exchanged(client, server, 2).filter(({ from }) => server.isAt(from));
  assert.ok(answers.length >= 50);
  const steps = answers.flatMap((it) => messageIn(it).options.agreement ?? []);
  assert.equal(new Set(steps.map((bytes) => bytes.toString("hex"))).size, 2);
});
