/** The tunnel family as a link's encapsulation, and the extensions to Neighbor Discovery. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { after, test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { start } from "../../../lab/support/run.ts";
import { codecOf } from "../../../link/encap/table.ts";
import { wholePiece } from "../../../link/wire/encap/codec.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { buildEchoRequest } from "../../../link/wire/ip/icmp-message.ts";
import {
  capture,
  cluster,
  dropOnWire,
  lab,
  NAMESPACE,
  run,
  startUntil,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  editLink,
  FAMILIES,
  forceFragments,
  growthOf,
  meanArrival,
  PORTS,
  sendOnUnderlay,
} from "../support/link.ts";
import { sh } from "../support/services.ts";
import { applySecrets, KEY } from "../support/tunnels.ts";

const SWEEP = [process.execPath, join(PROJECT_DIR, "lab/probes/programs/size-sweep.ts")];
const FILTER =
  "proto 4 or proto 41 or proto 254 or udp port 1021 or 1022 or 4754 or 4755 or 6080 or 6635 or 6636";
const secretKey = "key";

/** Each has what tshark calls its packets, if it knows the format, or else where they go. */
const FORMATS = [
  { type: "ip-in-ip", inKernel: true, seen: /^eth:ethertype:ip:ipv6:icmpv6/ },
  { type: "ip-in-udp", fragmentation: "inner", inKernel: true, seen: /^1022 / },
  {
    type: "gre-in-udp",
    gre: { key: 42 },
    fragmentation: "header",
    inKernel: true,
    seen: /^4754 .*udp:gre:ipv6:icmpv6/,
  },
  { type: "mpls-in-udp", mpls: { labels: [100, 200] }, inKernel: true, seen: /^6635 .*udp:mpls:ipv6:icmpv6/ },
  { type: "gue", gue: { group: 7, security: "cookie" }, secretKey: "cookie", inKernel: true, seen: /^6080 / },
  {
    type: "gre-in-udp",
    gre: { sequence: true, checksum: true },
    udpChecksum: true,
    seen: /^4754 .*udp:gre:ipv6:icmpv6/,
  },
  {
    type: "gue",
    gue: { security: "hmac", remoteChecksum: true, checksum: true, natChecksum: true, crc: "crc32" },
    secretKey,
    seen: /^6080 /,
  },
  { type: "gue", dtls: true, fragmentation: "header", secretKey, seen: /^6080 / },
  { type: "mpls-in-udp", dtls: true, secretKey, seen: /^6636 .*udp:dtls/ },
  { type: "seal", seal: { integrity: true }, secretKey, seen: /^1021 / },
  { type: "seal", seal: { protocolNumber: 254 }, seen: /^eth:ethertype:ip:data/ },
];

await applySecrets("aerolink-link-secrets", { key: KEY, cookie: KEY.slice(0, 16), short: "abc" });
after(async () => {
  await setFormat({ type: "auto" });
  await cluster.kubectl(["delete", "secret", "aerolink-link-secrets", `--namespace=${NAMESPACE}`]);
});
const { status } = await forceFragments();
const near = lab.nodes.find(({ name }) => !status.servers.some(({ node }) => node === name));
const far = lab.nodes.find(({ name }) => name !== near.name);
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: near.name },
  { name: "b", node: far.name },
]);
const [from, to] = [await a.network(), await b.network()];
const route = (family) => ({ from, to, address: b.address(family) });

function setFormat(value) {
  const patch = JSON.stringify([{ op: "replace", path: "/spec/encapsulation", value }]);
  return cluster.kubectl(["patch", "aerolink", "default", "--type=json", `--patch=${patch}`]);
}

const isNative = ({ destination }) => destination.port >= PORTS.server && destination.port <= PORTS.relay;
const describe = ({ destination, fields }) => `${destination.port || ""} ${fields["frame.protocols"]}`.trim();

/** Pings of a size that no control message has, in whatever format they cross the wire. */
async function echoesOnWire() {
  const packets = await capture(near, () => assertReaches(from, b.address(6), { flags: ["-s", "900"] }), {
    filter: FILTER,
    fields: ["frame.len", "_ws.malformed"],
  });
  return packets.filter(({ fields }) => fields["frame.len"] > 960 && fields["frame.len"] < 1150);
}

async function becomes(format, seen) {
  await setFormat(format);
  const isIn = (packet) => (seen ? !isNative(packet) && seen.test(describe(packet)) : isNative(packet));
  await waitFor(
    "the format on the wire",
    async () => {
      const echoes = await echoesOnWire();
      assert.ok(echoes.length === 6 && echoes.every(isIn), echoes.map(describe).join("\n"));
      assert.deepEqual(
        echoes.filter(({ fields }) => fields["_ws.malformed"]),
        [],
      );
      return true;
    },
    { timeoutMs: 20_000 },
  );
}

test("options that cannot go together are refused, with the reason", async () => {
  await assert.rejects(setFormat({ type: "gue", gre: { key: 1 } }), /gre needs type: gre-in-udp/);
});

test("a live link goes through every format, with every size, and resets no connection", async (t) => {
  await becomeDirect(a, b.address(6));
  t.after((await startUntil(to.inNetwork([...SWEEP, "echo"]), /listening/)).stop);
  t.after(
    (await startUntil(to.inNetwork(["socat", "-d", "-d", "TCP6-LISTEN:7000,reuseaddr", "PIPE"]), /listening/))
      .stop,
  );
  // Lines of 3000 bytes, so that segments of full size are in flight at each change.
  const echoed = [];
  const talk =
    'for i in $(seq 30000); do printf "%03000d\\n" $i; sleep 0.02; done | socat - "TCP6:[$0]:7000"';
  const connection = start(from.inNetwork(["sh", "-c", talk, b.address(6)]), {
    onLine: (line) => echoed.push(Number(line)),
  });
  t.after(connection.stop);

  for (const { seen, inKernel = false, ...format } of FORMATS) {
    await t.test(JSON.stringify(format), async () => {
      await becomes(format, seen);
      for (const family of FAMILIES) {
        const lost = await run(
          from.inNetwork([...SWEEP, "send", b.address(family), `${1500 - (family === 4 ? 28 : 48)}`]),
        );
        assert.deepEqual(JSON.parse(lost), []);
      }
      const [rate, shares] = await withShares([near, far], () => tcpThroughput(route(4), 1));
      assert.ok(
        rate > 0 && shares.direct > 0.999 && (inKernel ? shares.kernel > 0.99 : shares.kernel < 0.5),
        JSON.stringify(shares),
      );
    });
  }
  await becomes({ type: "aero" });
  const before = echoed.length;
  await waitFor("the connection to go on", () => echoed.length > before);
  assert.ok(echoed.every((number, place) => number === place + 1));
});

test("64 flows use at least 48 source ports, and each keeps one, on either path", async () => {
  await becomes({ type: "gre-in-udp", fragmentation: "header" }, /^4754 /);
  await becomeDirect(a, b.address(4));
  // The last of each flow is cut, and so leaves by user space.
  const script =
    'for port in $(seq 20000 20063); do for size in 10 20 1472; do head -c $size /dev/zero | socat -u - "UDP4:$0:9,sourceport=$port"; done; done';
  const arrived = async () =>
    JSON.parse(await run(to.inNetwork(["nstat", "-asjz", "UdpNoPorts"]))).kernel.UdpNoPorts;
  const send = async () => {
    const before = await arrived();
    await run(from.inNetwork(["sh", "-ec", script, b.address(4)]));
    // The agent may still hold the last one when the sender has ended.
    await waitFor("every datagram to arrive", async () => (await arrived()) === before + 3 * 64);
  };
  const packets = await capture(near, send, { filter: FILTER, fields: ["frame.len"] });
  const sent = packets.filter(
    ({ source, destination }) => destination.port === 4754 && source.address === lab.address(near.name),
  );
  const pairs = sent
    .filter(({ fields }) => fields["udp.dstport"][1] === "9")
    .map(({ fields }) => fields["udp.srcport"].join());
  const outer = new Set(pairs.map((pair) => Number(pair.split(",")[0])));
  assert.equal(new Set(pairs).size, 64);
  assert.ok(outer.size >= 48 && outer.values().every((port) => port >= 49_152), `${outer.size} ports`);
  // Halves of 1500 bytes. Probes are larger or smaller.
  const fragments = sent.filter(({ fields }) => fields["frame.len"] > 750 && fields["frame.len"] < 850);
  assert.equal(fragments.length, 128);
  assert.deepEqual(new Set(fragments.map(({ source }) => source.port)), outer);
});

test("on a wire with GRO, IP in IP reaches a pod merged, and none of it takes the GRO device", async () => {
  await using rig = new UnderlayRig(lab);
  const merged = async () => (await rig.countBytes(far.name, `aerogro${PORTS.client}a`)).tx;
  await rig.wireMode("eth0");
  await becomes({ type: "aero" });
  await waitFor("the GRO device", async () => (await tcpThroughput(route(4), 1)) && (await merged()) > 0);
  await becomes({ type: "ip-in-ip" }, /^eth:ethertype:ip:ipv6:/);
  for (const family of FAMILIES) {
    await becomeDirect(a, b.address(family));
    const before = await merged();
    assert.ok((await meanArrival(route(family))) > 3_000);
    assert.equal(await merged(), before);
  }
});

test("where the format's port is blocked, the link's own format takes over", async (t) => {
  await becomes({ type: "gue" }, /^6080 /);
  const heal = await dropOnWire(t, "udp dport 6080");
  await becomes({ type: "gue" });
  await heal();
  await becomes({ type: "gue" }, /^6080 /);
});

test("a wrong key, cookie, HMAC or CRC, an unknown flag and a replay are dropped and counted", async () => {
  const [source, destination] = [near, far].map(({ name }) => parseAddress(lab.address(name, 4)));
  const echo = buildEchoRequest(parseAddress(a.address(4)), parseAddress(b.address(4)), 1, Buffer.alloc(8));
  const ends = { from: { address: source, port: 50_000 }, to: { address: destination, port: 6080 } };
  const wrap = (format, secret = Buffer.from(KEY)) =>
    codecOf({ ...format, secret }).encode(wholePiece(echo), ends);
  const signed = { type: "gue", gue: { security: "hmac", crc: "crc16" }, secretKey };
  const cookie = { type: "gue", gue: { security: "cookie" }, secretKey };
  // One of the sender's own. A number that was made up would put its next probe behind the window, and count that too.
  const taken = async () => {
    const packets = await capture(near, () => assertReaches(from, b.address(4)), {
      filter: `udp dst port 1021 and dst host ${lab.address(far.name, 4)}`,
      fields: ["udp.payload"],
    });
    const sent = packets.find(({ destination }) => destination.port === 1021);
    return [Buffer.from(sent.fields["udp.payload"][0], "hex")];
  };
  const flipped = (bytes, at, bit) => bytes.fill(bytes[at] ^ bit, at, at + 1);
  for (const [format, port, expected, payloads] of [
    [
      { type: "gre-in-udp", gre: { key: 1 } },
      4754,
      ["bad_key"],
      () => [wrap({ type: "gre-in-udp", gre: { key: 2 } })],
    ],
    [
      cookie,
      6080,
      ["bad_key", "unsupported"],
      () => [wrap(cookie, randomBytes(32)), flipped(wrap(cookie), 3, 1)],
    ],
    [
      signed,
      6080,
      ["bad_signature", "bad_checksum"],
      () => [wrap(signed, randomBytes(32)), flipped(wrap(signed), 60, 1)],
    ],
    [{ type: "seal", seal: { integrity: true }, secretKey }, 1021, ["replayed"], taken],
  ]) {
    // By way of another port, so that the format before has no part in the count.
    await becomes({ type: "ip-in-udp" }, /^1022 /);
    await becomes(format, new RegExp(`^${port} `));
    const sent = await payloads();
    const growth = await growthOf([far.name], undefined, () =>
      sendOnUnderlay(near.name, far.name, 50_000, port, sent),
    );
    for (const reason of expected) assert.equal(growth.sum("aerolink_drops_total", { reason }), 1, reason);
  }
});

test("a pod cannot reach a format's port under its node's address", async () => {
  await becomes({ type: "gue" }, /^6080 /);
  const send = `echo from-a-pod | socat -u - UDP4:${lab.address(far.name, 4)}:6080,sourceport=30000`;
  const packets = await capture(near, () => sh(from, send), { filter: FILTER });
  assert.deepEqual(
    packets.filter(({ source }) => source.port === 30_000),
    [],
  );
});

test("a secret that cannot be used is named, and pods go on talking", async () => {
  await becomes({ type: "seal", seal: { integrity: true }, secretKey: "short" });
  await waitFor("the node to say so", async () => {
    const { dataPath } = (await cluster.get("aeroclient", `${near.name}.default`)).status;
    return /not in use, since its secret has 3 bytes/.test(dataPath.detail);
  });
  await setFormat({ type: "aero" });
});

test("with the ND extensions, a prefix comes in one RS and RA, and one exchange opens both families", async (t) => {
  await editLink(t, { neighborDiscovery: { routeInformation: true, dhcp: true } });
  let c, d;
  const fields = ["icmpv6.opt.type", "icmpv6.opt.prefix"];
  const attaching = await capture(
    near,
    async () => {
      [c, d] = await space.startPods([
        { name: "c", node: near.name },
        { name: "d", node: far.name },
      ]);
    },
    { fields },
  );
  assert.deepEqual(
    attaching.filter(({ kind }) => kind === "DHCPv6"),
    [],
  );
  const [asked, answered] = attaching.filter(({ kind }) => kind.startsWith("Router"));
  assert.deepEqual([asked.kind, answered.kind], ["Router Solicitation", "Router Advertisement"]);
  const prefix = c.prefixes.find((it) => it.includes(":")).split("/")[0];
  assert.ok(
    attaching.some(
      (it) => it.kind === "Router Advertisement" && it.fields["icmpv6.opt.prefix"]?.includes(prefix),
    ),
  );

  await becomeDirect(c, d.address(6));
  const network = await c.network();
  const packets = await capture(near, () => assertReaches(network, d.address(4)));
  assert.deepEqual(
    packets.filter(({ kind }) => /direct/i.test(kind)),
    [],
  );
  const echoes = packets.filter(({ kind }) => kind.startsWith("echo"));
  assert.ok(
    echoes.length >= 6 &&
      echoes.every(
        ({ source, destination }) => source.port === PORTS.client && destination.port === PORTS.client,
      ),
  );
});
