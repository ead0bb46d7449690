import assert from "node:assert/strict";
import { test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import {
  capture,
  dropOnWire,
  isOmni,
  lab,
  ping,
  run,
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
  meanArrival,
  OWN_FORMAT,
  PORTS,
} from "../support/link.ts";

await forceFragments();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);
const [from, to] = [await a.network(), await b.network()];
const route = (family) => ({ from, to, address: b.address(family) });

const ECHO_HEADERS = { 4: 28, 6: 48 };

/** Returns the sizes, from 1200 to the MTU, at which an unfragmentable echo gets no answer. */
async function failingSizes(family, step = 1) {
  const script = `for size in $(seq 1200 ${step} 1500); do
    ping -n -c 1 -W 2 -M do -s $((size - $1)) "$0" >/dev/null || { echo $size; break; }
  done`;
  return (
    await run(from.inNetwork(["sh", "-c", script, b.address(family), `${ECHO_HEADERS[family]}`]))
  ).trim();
}

async function assertNoChecksumErrors() {
  for (const network of [from, to]) {
    const counters = await run(network.inNetwork(["nstat", "--ignore", "--noupdate", "*CsumErrors"]));
    assert.doesNotMatch(counters, /CsumErrors/);
  }
}

async function assertCarries(expectedShare) {
  for (const family of FAMILIES) {
    await becomeDirect(a, b.address(family));
    assert.equal(await failingSizes(family), "");
    await assertReaches(from, b.address(family), { flags: ["-s", "20000"] });
    const [rate, { kernel }] = await withShares(lab.nodes, () => tcpThroughput(route(family), 1));
    assert.ok(
      rate > 0 && Math.abs(kernel - expectedShare) < 0.001,
      `${kernel} of the bytes stayed in the kernel`,
    );
  }
  await assertNoChecksumErrors();
}

for (const outer of FAMILIES) {
  for (const fastPath of [true, false]) {
    test(`over IPv${outer}, by the ${fastPath ? "fast" : "slow"} path, both families pass at every size`, async (t) => {
      // The slow path keeps the link's own format by itself. auto.test.ts has the other forms.
      await editLink(t, { underlayFamily: `ipv${outer}`, fastPath, ...(fastPath && OWN_FORMAT) });
      await waitFor(
        `data over IPv${outer}`,
        async () => {
          const packets = await capture(lab.host(a.node), () =>
            Promise.all(FAMILIES.map((family) => ping(from, b.address(family)))),
          );
          const echoes = packets.filter(({ kind }) => kind.startsWith("echo"));
          const ends = [a.node, b.node].map((node) => parseAddress(lab.address(node, outer)));
          return (
            echoes.length === 12 &&
            echoes.every(
              ({ source }) => source.port === PORTS.client && ends.includes(parseAddress(source.address)),
            )
          );
        },
        { timeoutMs: 60_000 },
      );
      await assertCarries(fastPath ? 1 : 0);
    });
  }
}

test("with the underlay's offloads off, real packets cross with good checksums", async (t) => {
  await editLink(t, OWN_FORMAT);
  const offloads = (state) =>
    Promise.all(
      lab.nodes.map((node) =>
        run(
          node.inNetwork(["ethtool", "-K", "eth0", ...["tx", "tso", "gso"].flatMap((name) => [name, state])]),
        ),
      ),
    );
  t.after(() => offloads("on"));
  await offloads("off");
  await assertCarries(1);
});

test("on a wire with GRO, TCP reaches a pod merged, and a deleted GRO device is made anew", async (t) => {
  await editLink(t, OWN_FORMAT);
  await using rig = new UnderlayRig(lab);
  await rig.wireMode("eth0");
  const node = lab.host(b.node);
  for (const family of FAMILIES) {
    await waitFor("the GRO device", () =>
      node.run(["ip", "link", "show", "up", "dev", `aerogro${PORTS.client}b`]),
    );
    await becomeDirect(a, b.address(family));
    await waitFor("merged packets", async () => (await meanArrival(route(family))) > 3_000);
    if (family === 4) await node.run(["ip", "link", "delete", `aerogro${PORTS.client}a`]);
  }
  await assertCarries(1);
});

test("the slow path takes TCP in GSO batches, also on such a wire", async (t) => {
  await editLink(t, { fastPath: false });
  await using rig = new UnderlayRig(lab);
  for (const family of FAMILIES) {
    await becomeDirect(a, b.address(family));
    // OMNI wraps each segment by itself.
    await waitFor(
      "whole or merged packets",
      async () => (await meanArrival(route(family))) > (isOmni ? 1_000 : 3_000),
    );
    if (family === 4) await rig.wireMode("eth0");
  }
  await assertNoChecksumErrors();
});

test("when a router silently drops packets over 1296 bytes, all sizes and bulk TCP still pass", async (t) => {
  // With segmentation left to the veth, the switch would see one 64 KiB frame.
  const segmentation = (state) =>
    Promise.all(lab.nodes.map((node) => run(node.inNetwork(["ethtool", "-K", "eth0", "tx", state]))));
  t.after(() => segmentation("on"));
  await segmentation("off");
  await dropOnWire(t, "ip length gt 1296");
  for (const family of FAMILIES) {
    await waitFor("the smaller MTU to be found", async () => (await failingSizes(family, 100)) === "", {
      timeoutMs: 60_000,
    });
    assert.equal(await failingSizes(family, 4), "");
    const [rate, { kernel }] = await withShares(lab.nodes, () => tcpThroughput(route(family), 1));
    assert.ok(rate > 0 && kernel > 0.999, `${kernel} of the bytes stayed in the kernel`);
  }
});

test("each node is one hop, and the traffic class reaches the outer header", async (t) => {
  await editLink(t, OWN_FORMAT);
  await becomeDirect(a, b.address(4));
  assert.match(
    (await a.attempt(["ping", "-c", "1", "-t", "2", b.address(4)])).stdout,
    /Time to live exceeded/,
  );
  const { fields } = await waitFor("an echo in the link's own format", async () => {
    const echo = () => assertReaches(from, b.address(4), { flags: ["-t", "3", "-Q", "0xb8"] });
    const packets = await capture(lab.host(a.node), echo, { fields: ["ip.dsfield.dscp"] });
    return packets.find(({ kind, form }) => kind === "echo request" && !form);
  });
  assert.deepEqual(
    [fields["ip.dsfield.dscp"], fields["ip.ttl"]],
    [
      ["46", "46"],
      [isOmni ? "64" : "2", "2"],
    ],
  );
});
