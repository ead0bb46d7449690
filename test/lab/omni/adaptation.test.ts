import assert from "node:assert/strict";
import { after, test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { countDatagrams } from "../../../lab/probes/traffic.ts";
import { buildCarrier } from "../../../link/wire/omni/oal/carrier.ts";
import {
  capture,
  dropOnWire,
  lab,
  ping,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  becomeRelayed,
  editLink,
  FAMILIES,
  growthOf,
  OWN_FORMAT,
  PORTS,
  sendOnUnderlay,
  settled,
} from "../support/link.ts";

const LARGEST = { 4: 9180 - 28, 6: 9180 - 48 };
const rig = new UnderlayRig(lab);
after(() => rig[Symbol.asyncDispose]());
await rig.editLink({ mtu: 9180, ...OWN_FORMAT });
const { status } = await settled();
// All that the sender's node says to a Server then crosses the wire.
const near = lab.nodes.find(({ name }) => !status.servers.some(({ node }) => node === name));
const far = lab.nodes.find(({ name }) => name !== near.name);
const [a, b] = await (await workspace()).startPods([
  { name: "a", node: near.name },
  { name: "b", node: far.name },
]);
const [from, to] = [await a.network(), await b.network()];
const route = (family) => ({ from, to, address: b.address(family) });
const FIELDS = {
  fields: ["omni.type", "omni.mfvi", "omni.id", "omni.packets", "omni.ordinal", "frame.len", "_ws.malformed"],
};
const echoesIn = (packets) => packets.filter(({ kind }) => kind.startsWith("echo"));
const headersOf = (packets) => [...new Set(packets.map(({ fields }) => fields["omni.type"][0]))].join();

test("overlapping, tiny, out-of-window and corrupt fragments are dropped and counted", async () => {
  await becomeDirect(a, b.address(4));
  const { fields } = echoesIn(await capture(near, () => assertReaches(from, b.address(4)), FIELDS))[0];
  const [index, seen] = [fields["omni.mfvi"], fields["omni.id"]].map(([text]) => Number(text));
  const fragment = (step, ordinal, offset, bytes, more) => {
    const header = { form: "compressed", nextHeader: 4, hopLimit: 63, trafficClass: 0, flowLabel: 0, index };
    return buildCarrier({
      ...header,
      identification: (seen + step) >>> 0,
      ordinal,
      offset,
      more,
      data: Buffer.alloc(bytes, 1),
    });
  };
  const growth = await growthOf([far.name], undefined, () =>
    sendOnUnderlay(near.name, far.name, PORTS.client, PORTS.client, [
      ...[fragment(100, 0, 0, 480, true), fragment(100, 1, 400, 480, true)],
      fragment(101, 0, 0, 80, true),
      fragment(2 ** 30, 0, 0, 480, true),
      ...[fragment(102, 0, 0, 480, true), fragment(102, 1, 480, 80, false)],
    ]),
  );
  for (const reason of ["fragment_overlap", "fragment_size", "out_of_window", "bad_checksum"])
    assert.equal(growth.sum("aerolink_drops_total", { reason }), 1, reason);
  await assertReaches(from, b.address(4));
});

test("bulk mode comes and goes on a live link, and stays in the kernel, directly and through a Server", async (t) => {
  const becomes = (header) =>
    waitFor(`header type ${header}`, async () => {
      const echoes = echoesIn(await capture(near, () => assertReaches(from, b.address(6)), FIELDS));
      return echoes.length === 6 && headersOf(echoes) === header;
    });
  await becomes("0");
  const stream = ping(from, b.address(4), { count: 300, flags: ["-w", "20"] });
  await t.test("on", async (t) => {
    await editLink(t, { omni: { bulk: true } });
    await becomes("15");
    assert.equal((await stream).length, 300);
    for (const direct of [1, 0]) {
      if (!direct) await dropOnWire(t, `udp sport ${PORTS.client} udp dport ${PORTS.client}`);
      for (const family of FAMILIES) {
        await (direct ? becomeDirect : becomeRelayed)(a, b.address(family));
        const [rate, shares] = await withShares(lab.nodes, () => tcpThroughput(route(family), 1));
        assert.ok(
          rate > 0 && shares.kernel > 0.999 && Math.abs(shares.direct - direct) < 0.001,
          JSON.stringify(shares),
        );
      }
    }
  });
  await becomes("0");
});

test("in user space, small packets share super-packets", async (t) => {
  await editLink(t, { fastPath: false, omni: { packingDelayMs: 20 } });
  const packets = await capture(
    near,
    () => assertReaches(from, b.address(4), { count: 40, intervalMs: 2, flags: ["-l", "8"] }),
    FIELDS,
  );
  assert.ok(echoesIn(packets).some(({ fields }) => Number(fields["omni.packets"][0]) > 1));
});

test("over a path of 576 bytes", async (t) => {
  await becomeDirect(a, b.address(4));
  t.after(await rig.dropLargerThan("eth0", 576));
  const echo = (family) => ping(from, b.address(family), { flags: ["-M", "do", "-s", `${LARGEST[family]}`] });
  for (const family of FAMILIES)
    await waitFor("a full-size echo", async () => (await echo(family)).length === 3);

  await t.test("a 9180-byte packet crosses, and the dissector puts it together", async () => {
    const packets = await capture(near, () => echo(6), FIELDS);
    assert.deepEqual(
      packets.filter(({ fields }) => fields["_ws.malformed"]),
      [],
    );
    assert.equal(echoesIn(packets).length, 6);
    for (const { fields } of echoesIn(packets)) assert.ok(Number(fields["omni.ordinal"][0]) >= 17);
  });

  await t.test("with 5% of the fragments lost, 99% of 9180-byte datagrams arrive", async (t) => {
    t.after(await rig.lose("eth0", 5));
    const { arrived, duplicates } = await countDatagrams(route(4), {
      count: 1_000,
      payloadBytes: LARGEST[4],
      gapMs: 5,
    });
    t.diagnostic(`${arrived} of 1000 arrived`);
    assert.ok(arrived >= 990 && duplicates === 0, `${arrived} arrived, and ${duplicates} twice`);
  });
});
