/** Flows open through the node's stack, and the eBPF programs then carry them with conntrack's translations. */
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { test } from "node:test";
import { promisify } from "node:util";
import { readCounter } from "../../../../../link/datapath/netlink/netfilter/nftables.ts";
import { eventually } from "../../../../support/eventually.ts";
import { converse, nextPort, tell } from "../../../../support/network/conversation.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";
import {
  addOutside,
  addServices,
  forwardedPackets,
  realNode,
  SERVICE,
} from "../../../../support/node/real-node.ts";
import { SLOW } from "../../../../support/slow.ts";

isolateThisProcess({ ownBpfFs: true });

async function setUp(t) {
  const { node, pods } = await realNode(t);
  const [a, b] = pods;
  addServices(b);
  return { a, b, outside: await addOutside(node) };
}

/** The entry's line in /proc, and the seconds that it has left. */
function entryOf(port) {
  const line = sh(`grep -m1 'dport=${port} ' /proc/self/net/nf_conntrack`);
  return { line, seconds: Number(line.split(/ +/)[4]) };
}

test("established TCP and UDP skip the stack, between pods, through a Service and from the outside", async (t) => {
  const { a, b, outside } = await setUp(t);
  // With no offloads the sender finishes each checksum, and the receiver checks what the translation made of it.
  for (const place of [a, outside]) place.sh("ethtool -K eth0 tx off rx off");
  const flows = await Promise.all(
    [
      [a, b.v4],
      [a, b.v6],
      [a, SERVICE[4]],
      [a, SERVICE[6]],
      [b, SERVICE[4]],
      [b, SERVICE[6]],
      [outside, "192.0.2.1"],
      [outside, "2001:db8::1"],
    ].flatMap(([client, address]) =>
      ["TCP", "UDP"].map((protocol) => converse(t, { client, server: b, address, protocol })),
    ),
  );
  const port = nextPort();
  sh(`nft insert rule inet proxy in tcp dport 80 ip daddr ${SERVICE[4]} dnat ip to ${b.v4}:${port}`);
  flows.push(await converse(t, { client: a, server: b, address: SERVICE[4], port, calledPort: 80 }));

  const before = forwardedPackets();
  assert.ok(before >= 2 * flows.length);
  await Promise.all(flows.map((flow) => flow.exchange(5)));
  assert.equal(forwardedPackets(), before);
});

test("what must stay in the stack does: ICMP, a flow that others have marked, and one to the outside", async (t) => {
  const { a, b, outside } = await setUp(t);
  const port = nextPort();
  sh(`nft add rule inet proxy early tcp dport ${port} ct mark set 0x80`);
  const flows = [
    await converse(t, { client: a, server: b, address: b.v4, port }),
    await converse(t, { client: a, server: outside, address: "192.0.2.9" }),
  ];
  for (const send of [
    () => a.sh(`ping -c3 -i0.01 ${b.v4}`),
    ...flows.map((flow) => () => flow.exchange(3)),
  ]) {
    const before = forwardedPackets();
    await send();
    assert.ok(forwardedPackets() >= before + 6);
  }
  assert.match(entryOf(port).line, /mark=128 /);
});

test("one source port reaches a pod directly and through its Service, in either order", async (t) => {
  const { a, b } = await setUp(t);
  for (const addresses of [
    [b.v4, SERVICE[4]],
    [SERVICE[4], b.v4],
  ]) {
    const common = {
      client: a,
      server: b,
      port: nextPort(),
      clientOptions: `,reuseaddr,sourceport=${nextPort()}`,
    };
    const flows = [];
    for (const address of addresses) flows.push(await converse(t, { ...common, address }));
    for (const flow of flows) await flow.exchange(3);
  }
});

test("a carried flow has the node's own time-outs", async (t) => {
  const { a, b } = await setUp(t);
  const [tcp, udp] = await Promise.all(
    ["TCP", "UDP"].map((protocol) => converse(t, { client: a, server: b, address: SERVICE[4], protocol })),
  );
  sh(
    "cd /proc/sys/net/netfilter; echo 7777 >nf_conntrack_tcp_timeout_established; echo 555 >nf_conntrack_udp_timeout_stream",
  );
  const before = forwardedPackets();
  await eventually(async () => {
    await Promise.all([tcp.exchange(), udp.exchange()]);
    assert.deepEqual(
      [tcp, udp].map(({ port }) => Math.ceil(entryOf(port).seconds / 100)),
      [78, 6],
    );
  });
  assert.match(entryOf(udp.port).line, /ASSURED/);
  assert.equal(forwardedPackets(), before);
});

test("a half-close and a reset cross a Service after conntrack has missed 3 GiB", async (t) => {
  const { a, b } = await setUp(t);
  const port = nextPort();
  const server = `net.createServer({ allowHalfOpen: true }, (it) => {
    let bytes = 0;
    it.on("data", (data) => (bytes += data.length)).on("end", () => it.end(String(bytes)));
    it.on("error", ({ code }) => console.log(code) || process.exit());
  }).listen(${port})`;
  const client = `const chunk = Buffer.alloc(1 << 22);
    const send = async (it, chunks) => { for (let i = 0; i < chunks; i++) await new Promise((done) => it.write(chunk, done)) };
    const [closing, resetting] = [0, 1].map(() => net.connect(${port}, "${SERVICE[4]}"));
    await send(closing, 16);
    console.log(String(await events.once(closing.end(), "data")));
    await send(resetting, 768);
    resetting.resetAndDestroy();`;
  const run = (place, script) =>
    promisify(execFile)("nsenter", [`--net=${place.path}`, process.execPath, "-e", script], {
      timeout: 60_000,
    });
  const serving = run(b, server);
  await eventually(() => assert.notEqual(b.sh(`ss -Hlnt sport = ${port}`), ""));
  assert.equal((await run(a, client)).stdout, `${16 << 22}\n`);
  assert.equal((await serving).stdout, "ECONNRESET\n");
});

test("an untranslated connection resumes after conntrack is flushed, whichever end speaks first", async (t) => {
  const { a, b } = await setUp(t);
  const { caller, called, exchange } = await converse(t, { client: a, server: b, address: b.v6 });
  for (const [from, to] of [
    [caller, called],
    [called, caller],
  ]) {
    sh("conntrack -F");
    await tell(from, to);
    await exchange(2);
    const before = forwardedPackets();
    await exchange(3);
    assert.equal(forwardedPackets(), before);
  }
});

test("an idle connection through a Service outlives a million short flows", SLOW, async (t) => {
  const { a, b } = await setUp(t);
  const { caller, called } = await converse(t, { client: a, server: b, address: SERVICE[4] });
  // The table's limit is the whole machine's, so these flows must end soon enough not to reach it.
  sh(`echo 1 >/proc/sys/net/netfilter/nf_conntrack_udp_timeout
    nft 'add counter inet proxy opened; add rule inet proxy through udp dport 10000-59999 ct state new counter name opened'`);
  const flows = `for (let source = 0; source < 20; source++) {
    const socket = dgram.createSocket("udp4");
    await events.once(socket.bind(61000 + source), "listening");
    for (let port = 10000; port < 60000; port++) await new Promise((sent) => socket.send("?", port, "${b.v4}", sent));
    socket.close();
  }`;
  await promisify(execFile)("nsenter", [`--net=${a.path}`, process.execPath, "-e", flows], {
    timeout: 110_000,
  });
  assert.equal(readCounter("proxy", "opened"), 1_000_000);
  // The backend speaks first: only the old entry can translate that.
  await tell(called, caller);
  await tell(caller, called);
});
