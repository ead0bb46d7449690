import assert from "node:assert/strict";
import { test } from "node:test";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";
import { planTunnels, tunnelPortsOf } from "../../../../operator/tunnels/status.ts";

const link = {
  metadata: { name: "default" },
  spec: { encryption: "wireguard", encapsulation: { type: "gre-in-udp", port: 7000 } },
  status: { port: 8060, underlays: [{ id: 0 }, { id: 1 }], relays: [{ node: "a" }, { node: "b" }] },
};
const WORKS = { ok: true, reason: "Connected", message: "It answers" };
let serial = 100;
const tunnel = (spec = {}) => ({
  metadata: { name: `t${++serial}`, creationTimestamp: "2026-01-01T00:00:00Z" },
  spec: { link: "default", remote: "192.0.2.1", encapsulation: { type: "gue" }, ...spec },
});
const plan = (tunnels, reports = { a: WORKS, b: WORKS }) => {
  const reserved = [
    { prefix: parsePrefix("10.244.0.0/16"), reason: "OverlapsPrefix", description: "the pods" },
  ];
  return [
    ...planTunnels(tunnels, {
      reserved,
      links: [link],
      reports: () => new Map(Object.entries(reports)),
    }).values(),
  ];
};
const reasons = (...args) => plan(...args).map(({ conditions }) => conditions[0].reason);
const ending = (address) => ({ ends: [{ node: "a", addresses: [address] }] });

for (const [spec, reason] of [
  [{ link: "other" }, "LinkNotFound"],
  [{ routes: ["10.0.0.0/8"] }, "OverlapsPrefix"],
  [ending("10.244.0.1/30"), "OverlapsPrefix"],
  [ending("192.0.2.2/24"), "OverlapsRemote"],
  [{ encapsulation: { type: "gue", port: 8061 } }, "PortClash"],
  [{ encapsulation: { type: "gue", port: 9067 } }, "PortClash"],
  [{ encapsulation: { type: "gue", port: 7000 } }, "PortClash"],
]) {
  test(`a tunnel with ${JSON.stringify(spec)} does not run: ${reason}`, () => {
    const [{ acceptedPrefixes, conditions }] = plan([tunnel(spec)]);
    assert.deepEqual([acceptedPrefixes, conditions[0].reason], [undefined, reason]);
  });
}

test("one far end has one tunnel at each port, and a link has 32", () => {
  const others = [{ remote: "192.0.2.2" }, { encapsulation: { type: "ip-in-ip" } }].map(tunnel);
  assert.deepEqual(reasons([...others, tunnel(), tunnel()]), [
    "Connected",
    "Connected",
    "Connected",
    "SameFarEnd",
  ]);
  assert.equal(
    reasons(Array.from({ length: 33 }, (_, i) => tunnel({ remote: `192.0.2.${i}` }))).indexOf(
      "TooManyTunnels",
    ),
    32,
  );
});

test("it is Ready only while it works at every Relay, and names the one where it does not", () => {
  assert.deepEqual(reasons([tunnel()], { a: WORKS }), ["NoRelay"]);
  const [{ conditions }] = plan([tunnel()], {
    a: WORKS,
    b: { ok: false, reason: "Unreachable", message: "No answer" },
  });
  assert.equal(conditions[0].message, "No answer (says the Relay on b)");
});

test("the link lists the ports of those that run", () => {
  const running = { ...tunnel({ encapsulation: { type: "ip-in-ip" } }), status: { acceptedPrefixes: [] } };
  assert.deepEqual(
    [tunnelPortsOf(link, [running, tunnel()]), tunnelPortsOf(link, [tunnel()])],
    [["ip/4", "ip/41"], undefined],
  );
});
