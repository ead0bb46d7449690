/** `encapsulation.type: auto`, which the default link has. origin.test.ts forges a sender in each form. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { start } from "../../../lab/support/run.ts";
import { SLOW } from "../../support/slow.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import {
  capture,
  cluster,
  dropOnWire,
  isDirect,
  lab,
  Metrics,
  ping,
  run,
  startUntil,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import {
  assertReaches,
  DIRECT,
  editLink,
  FAMILIES,
  fullSize,
  meanArrival,
  PORTS,
  settled,
} from "../support/link.ts";

const SWEEP = [process.execPath, join(PROJECT_DIR, "lab/probes/programs/size-sweep.ts")];
const aeroctl = aeroctlOn(cluster);
const { spec } = await settled();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);
const [from, to] = [await a.network(), await b.network()];
const near = lab.host(a.node);
const route = (family) => ({ from, to, address: b.address(family) });

/** Waits until both families cross both ways in this form, and gives their echoes. `undefined` is AERO's format. */
function becomes(form, flags = []) {
  const echo = () => Promise.all(FAMILIES.map((family) => ping(from, b.address(family), { flags })));
  const check = async () => {
    const packets = await capture(near, echo, { fields: ["ip.dsfield.dscp"] });
    const echoes = packets.filter(({ kind }) => kind.startsWith("echo"));
    assert.deepEqual(
      echoes.map((each) => [each.form, isDirect(each, PORTS.client)]),
      Array(12).fill([form, true]),
    );
    return echoes;
  };
  return waitFor(`the form ${form}`, check, { timeoutMs: 60_000 });
}

async function shownHop() {
  const { forward } = await aeroctl.json("path", "a", "b", space.flag);
  return forward.legs[0];
}

async function assertCarries(t) {
  const echo = await startUntil(to.inNetwork([...SWEEP, "echo"]), /listening/);
  t.after(echo.stop);
  for (const family of FAMILIES) {
    const most = `${await fullSize(from, family)}`;
    const [lost, small] = await withShares(lab.nodes, () =>
      run(from.inNetwork([...SWEEP, "send", b.address(family), most])),
    );
    const [rate, bulk] = await withShares(lab.nodes, () => tcpThroughput(route(family), 1));
    assert.deepEqual([JSON.parse(lost), small.kernel], [[], 1]);
    assert.ok(rate > 0 && bulk.kernel > 0.999 && bulk.direct > 0.999, JSON.stringify(bulk));
    await assertReaches(from, b.address(family), { flags: ["-s", "20000"] });
  }
  await echo.stop();
  for (const network of [from, to])
    assert.doesNotMatch(await run(network.inNetwork(["nstat", "-as", "*CsumErrors"])), /CsumErrors/);
}

async function captured() {
  const flags = ["--pod=a", space.flag, "--count=2", "--duration=60s", "--output=json"];
  const job = await startUntil(aeroctl.command("capture", ...flags), /^Capturing/);
  await assertReaches(from, b.address(6));
  const { stdout } = await job.outcome;
  const lines = stdout.trim().split("\n");
  return lines.map((line) => JSON.parse(line)).map(({ format, source }) => [format, source]);
}

test("a new link has auto, and on one subnet pods' packets cross with no tunnel", async (t) => {
  assert.equal(spec.encapsulation.type, "auto");
  const echoes = await becomes("plain", ["-t", "3", "-Q", "0xb8"]);
  const { fields } = echoes.find(
    ({ kind, inner }) => kind === "echo request" && inner.source === a.address(4),
  );
  assert.deepEqual([fields["ip.ttl"], fields["ip.dsfield.dscp"]], [["2"], ["46"]]);
  assert.match(
    (await a.attempt(["ping", "-c", "1", "-t", "2", b.address(4)])).stdout,
    /Time to live exceeded/,
  );
  const { format, faster } = await shownHop();
  assert.deepEqual([format, faster], ["no tunnel", []]);
  assert.ok((await Metrics.scrape([near])).sum("aerolink_direct_paths", { form: "plain" }) > 0);
  await assertCarries(t);
});

test("under a connection it steps down as the switch blocks each form, and up again", async (t) => {
  const listen = ["socat", "-d", "-d", "TCP6-LISTEN:7000,reuseaddr", "PIPE"];
  t.after((await startUntil(to.inNetwork(listen), /listening/)).stop);
  const echoed = [];
  const talk = 'for i in $(seq 9000); do printf "%03000d\\n" $i; sleep 0.02; done | socat - "TCP6:[$0]:7000"';
  const connection = start(from.inNetwork(["sh", "-c", talk, b.address(6)]), {
    onLine: (line) => echoed.push(Number(line)),
  });
  t.after(connection.stop);
  const goesOn = () => {
    const before = echoed.length;
    return waitFor("the connection to go on", () => echoed.length > before + 5);
  };
  await goesOn();

  const passPods = await dropOnWire(t, ...DIRECT.plain);
  await goesOn();
  await becomes("vxlan");
  const { format, faster } = await shownHop();
  assert.deepEqual([format, faster.map((it) => it.format)], ["vxlan", ["no tunnel"]]);
  assert.match(faster[0].whyNot, /probes from pods' addresses get no answer/);
  await assertCarries(t);

  const passVxlan = await dropOnWire(t, ...DIRECT.vxlan);
  await goesOn();
  await becomes(undefined);
  const { stdout } = await aeroctl.text("path", "a", "b", space.flag);
  assert.match(
    stdout,
    /eth0 +aero .*\n.*"no tunnel" is not used.*\n.*"vxlan" is not used: .*port may be blocked/,
  );

  await Promise.all([passPods(), passVxlan()]);
  await becomes("plain");
  await goesOn();
  assert.ok(echoed.every((number, place) => number === place + 1));
});

test("a capture shows pods' packets in each form", SLOW, async (t) => {
  const ends = [a, b].map((pod) => pod.address(6));
  await becomes("plain");
  assert.deepEqual(
    await captured(),
    ends.map((source) => ["no tunnel", source]),
  );
  await dropOnWire(t, ...DIRECT.plain);
  await becomes("vxlan");
  assert.deepEqual(
    await captured(),
    ends.map((source) => ["vxlan", source]),
  );
});

for (const outer of FAMILIES) {
  test(
    `on a real wire over IPv${outer}, each form arrives merged, and VXLAN spreads its flows`,
    SLOW,
    async (t) => {
      await editLink(t, { underlayFamily: `ipv${outer}`, mtu: 1430 });
      const [c, d] = await (await workspace(t)).startPods([
        { name: "c", node: a.node },
        { name: "d", node: b.node },
      ]);
      const wire = { from: await c.network(), to: await d.network() };
      await using rig = new UnderlayRig(lab);
      await rig.wireMode("eth0");
      for (const form of ["plain", "vxlan"]) {
        if (form === "vxlan") await rig.route(a.node, b.node);
        await becomes(form);
        for (const family of FAMILIES)
          await waitFor(
            "merged packets",
            async () => (await meanArrival({ ...wire, address: d.address(family) })) > 3_000,
          );
      }
      const script =
        'for port in $(seq 20000 20031); do echo | socat -u - "UDP4:$0:9,sourceport=$port"; done';
      const packets = await capture(near, () => run(from.inNetwork(["sh", "-ec", script, b.address(4)])));
      const sent = packets.filter(({ kind, form }) => kind === "UDP" && form === "vxlan");
      assert.ok(sent.every(({ source }) => source.address === lab.address(a.node, outer)));
      assert.ok(new Set(sent.map(({ source }) => source.port)).size >= 24);
      assert.match((await shownHop()).faster[0].whyNot, /subnet/);
    },
  );
}

// This is last, since the form is then held back for a minute.
test("a form whose probes pass while pods' packets are dropped is left", SLOW, async (t) => {
  await becomes("plain");
  await dropOnWire(t, `${DIRECT.plain[0]} ip ttl > 1`, `${DIRECT.plain[1]} ip6 hoplimit > 1`);
  await ping(from, b.address(4), { count: 100 });
  await becomes("vxlan");
  assert.match((await shownHop()).faster[0].whyNot, /its probes passed, but data was lost/);
  // A change of format forgets that, for the files that follow.
  await t.test("until the link is changed", (t) =>
    editLink(t, { encapsulation: { type: "aero" } }).then(() => becomes(undefined)),
  );
});
