/** `encapsulation.type: auto`, in the simulator. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { PROTOCOL } from "../../../../../link/wire/ip/ip.ts";
import { Forms } from "../simulation/forms.ts";
import { Link } from "../simulation/link.ts";
import { Nat } from "../simulation/nat.ts";

const isTcp = (packet, flags) => packet.protocol === PROTOCOL.tcp && packet.payload[13] === flags;

function twoPods({ forms: allowed, firewall, ...options } = {}) {
  const link = new Link({ servers: 1, relays: 1, ...options });
  const forms = new Forms(link, allowed);
  if (firewall) forms.firewall = firewall;
  const [a, b] = link.addPods();
  const ends = (family) => ({ source: a[family], destination: b[family], family });
  /** Sends from `a` alone for this long. Gives the milliseconds of loss, and the forms that its data took in turn. */
  const flow = (ms, { gapMs = 50, ...more } = {}) => {
    forms.sent = [];
    const { lost } = link.flow(a, b, { count: ms / gapMs, gapMs, ...more });
    const data = forms.sent.filter(({ isProbe, sender }) => !isProbe && sender === a.client);
    const taken = data.map(({ form }) => form).filter((form, place, all) => form !== all[place - 1]);
    return { lostMs: lost * gapMs, taken };
  };
  const explain = (family = 6) =>
    a.client.role.formChoice(b.client.nodeId, a.client.pathTo(b.client)).explain(ends(family));
  for (const family of [4, 6]) assert.equal(flow(1_000, { family }).lostMs, 0);
  const formOf = (family = 6) => forms.formOf(a.client, b.client, ends(family));
  return { link, forms, a, b, flow, explain, formOf };
}

for (const outer of [4, 6]) {
  test(`both families go with no tunnel over IPv${outer}, by probes from the pods' own addresses`, () => {
    const { forms, a, b, flow, formOf } = twoPods({ outer, authentication: "required" });
    assert.deepEqual([formOf(4), formOf(6)], ["plain", "plain"]);
    assert.deepEqual(flow(20_000), { lostMs: 0, taken: ["plain"] }, "a one-way flow keeps its form");
    const probes = forms.sent.filter(({ isProbe }) => isProbe);
    assert.ok(probes.length <= 2 * 3 * 4, `${probes.length} pieces`);
    for (const { packet } of probes)
      assert.deepEqual([packet.source, packet.destination], [a[packet.family], b[packet.family]]);
    assert.deepEqual([a.client.drops, b.client.drops], [{}, {}]);
  });
}

for (const [name, drops] of Object.entries({
  "a source check": () => true,
  "a firewall that shuts UDP": ({ protocol }) => protocol === PROTOCOL.udp,
  "a firewall that lets no connection open": (packet) => isTcp(packet, 0x02),
  "a firewall that must see a connection open": (packet) => isTcp(packet, 0x18),
})) {
  test(`behind ${name}, data goes in VXLAN and none is lost`, () => {
    const { flow, explain } = twoPods({ firewall: ({ form, packet }) => form === "plain" && drops(packet) });
    assert.deepEqual(flow(5_000), { lostMs: 0, taken: ["vxlan"] });
    assert.match(explain().obstacles[0].why, /probes from pods' addresses get no answer/);
  });
}

test("each family has its own form, and global addresses are never sent or probed with no tunnel", () => {
  const { forms, formOf, explain } = twoPods({
    servicePrefixes: ["10.244.0.0/16", "2001:db8:100::/40"].map(parsePrefix),
  });
  assert.deepEqual([formOf(4), formOf(6)], ["plain", "vxlan"]);
  assert.ok(!forms.sent.some(({ form, packet }) => form === "plain" && packet.family === 6));
  assert.deepEqual(explain(6), {
    form: "vxlan",
    obstacles: [{ form: "plain", why: "one of the two addresses is global" }],
  });
});

test("VXLAN is left when it is blocked, though a private range's packets go on arriving with no tunnel", () => {
  const { forms, a, b, flow } = twoPods({
    servicePrefixes: ["10.244.0.0/16", "fd00:aa::/40", "2001:db8:100::/40"].map(parsePrefix),
  });
  const global = { source: parseAddress("2001:db8:100::1"), destination: b[6], family: 6 };
  flow(10_000);
  assert.equal(forms.formOf(a.client, b.client, global), "vxlan");
  forms.firewall = ({ form }) => form === "vxlan";
  assert.deepEqual(flow(7_000), { lostMs: 0, taken: ["plain"] });
  assert.equal(forms.formOf(a.client, b.client, global), "aero");
});

test("under traffic it steps down as each form is blocked, and up again", () => {
  const { forms, flow } = twoPods();
  for (const [blocked, taken] of [
    [["plain"], ["plain", "vxlan"]],
    [
      ["plain", "vxlan"],
      ["vxlan", "aero"],
    ],
  ]) {
    const outcome = flow(4_000, { meanwhile: () => (forms.firewall = ({ form }) => blocked.includes(form)) });
    assert.deepEqual(outcome.taken, taken);
    assert.ok(outcome.lostMs <= 1_000, `${outcome.lostMs} ms`);
  }
  assert.deepEqual(flow(60_000, { gapMs: 500 }), { lostMs: 0, taken: ["aero"] });
  forms.firewall = () => false;
  const { lostMs, taken } = flow(20_000, { gapMs: 500 });
  assert.deepEqual([lostMs, taken.at(-1)], [0, "plain"]);
});

test("a form that is cut in one direction is left, though data goes on arriving in the other", () => {
  const { link, forms, a, b, flow } = twoPods();
  const answer = () => {
    b.client.send(link.packet(b[6], a[6]));
    link.net.after(20, answer);
  };
  answer();
  flow(1_000);
  forms.firewall = ({ form, sender }) => form === "plain" && sender === a.client;
  const { lostMs, taken } = flow(5_000);
  assert.deepEqual(taken, ["plain", "vxlan"]);
  assert.ok(lostMs <= 2_000, `${lostMs} ms`);
  assert.equal(forms.formOf(b.client, a.client, { source: b[6], destination: a[6], family: 6 }), "plain");
});

test("a form that passes probes and loses data is left, and tried again ever more rarely", () => {
  const { forms, flow, explain } = twoPods();
  forms.firewall = ({ form, isProbe }) => form === "plain" && !isProbe;
  const first = flow(5_000);
  assert.deepEqual(first.taken, ["plain", "vxlan"]);
  assert.ok(first.lostMs <= 1_500, `${first.lostMs} ms`);
  assert.match(
    explain().obstacles[0].why,
    /its probes passed, but data was lost; it is tried again in 5\d s/,
  );
  assert.deepEqual(flow(280_000, { gapMs: 250 }).taken, ["vxlan", "plain", "vxlan"]);
});

test("a form that keeps failing is held back for longer each time", () => {
  const { link, forms, flow } = twoPods();
  forms.firewall = ({ form }) => form === "plain" && link.net.now % 4_000 < 2_000;
  const { taken } = flow(240_000, { gapMs: 200 });
  const returns = taken.filter((form) => form === "plain").length;
  assert.ok(returns > 2 && returns <= 9, `it was taken ${returns} times in 60 chances`);
});

test("a lossy, reordering network does not pass for a firewall", () => {
  for (let seed = 1; seed <= 3; seed++) {
    const { link, flow } = twoPods({ seed });
    Object.assign(link.net, { loss: 0.02, jitterMs: 10 });
    assert.deepEqual(flow(60_000, { gapMs: 250 }).taken, ["plain"], `seed ${seed}`);
  }
});

test("the form outlasts a restart of either end, and a neighbor that answers nothing for a while", () => {
  const { link, a, b, flow } = twoPods({ authentication: "required" });
  for (const { client } of [a, b]) {
    const meanwhile = () => client.restart({ keepTable: true });
    assert.deepEqual(flow(6_000, { meanwhile }), { lostMs: 0, taken: ["plain"] });
  }
  const choice = a.client.role.formChoice(b.client.nodeId, a.client.pathTo(b.client));
  const { role } = b.client;
  b.client.kill();
  a.client.run((own, now) => own.recheckForms(now, choice));
  link.net.run(900);
  b.client.role = role;
  assert.deepEqual(flow(2_000), { lostMs: 0, taken: ["plain"] });
});

test("a neighbor that takes no forms is sent no probe, and is left as soon as it says so", () => {
  const { forms, b, flow, explain } = twoPods();
  assert.deepEqual(flow(3_000, { meanwhile: () => forms.allow(b.client, undefined) }).taken, [
    "plain",
    "aero",
  ]);
  assert.deepEqual(flow(10_000), { lostMs: 0, taken: ["aero"] });
  assert.ok(!forms.sent.some(({ isProbe }) => isProbe));
  assert.match(explain().obstacles[1].why, /the neighbor takes no form/);
  forms.allow(b.client, ["plain", "vxlan"]);
  assert.equal(flow(3_000).taken.at(-1), "plain");
});

for (const hidden of [0, 1]) {
  test(`with the ${hidden ? "receiver" : "sender"} behind a NAT, data keeps the link's own format`, () => {
    const prepare = ({ clients, net }) =>
      net.nats.set(clients[hidden].endpoint.address, new Nat(net, parseAddress("203.0.113.1")));
    const { flow, explain, forms } = twoPods({ prepare });
    assert.deepEqual(flow(3_000), { lostMs: 0, taken: ["aero"] });
    assert.match(explain().obstacles[1].why, /NAT/);
    const seenFromOutside = forms.link.clients[1 - hidden].table.neighbors().flatMap((it) => it.forms ?? []);
    assert.deepEqual(
      seenFromOutside.map(({ isShared }) => isShared),
      [true],
    );
  });
}

test("an OMNI link probes only the form that it allows", () => {
  const { formOf, forms } = twoPods({ omni: {}, forms: ["plain"], authentication: "required" });
  assert.deepEqual([formOf(4), formOf(6)], ["plain", "plain"]);
  assert.ok(!forms.sent.some(({ form }) => form === "vxlan"));
});

test("once traffic ends the probes stop, and nothing is left behind", () => {
  const link = new Link({ servers: 1, relays: 1 });
  const forms = new Forms(link);
  const [a, b] = link.addPods();
  link.net.run(60_000);
  const before = link.footprints();
  link.flow(a, b, { count: 100 });
  link.net.run(6_000);
  forms.sent = [];
  link.net.run(120_000);
  assert.deepEqual([forms.sent, link.footprints()], [[], before]);
});
