import assert from "node:assert/strict";
import { test } from "node:test";
import { fitMtu, judgeMtu } from "../../../../../operator/links/defaults/mtu.ts";

const linkOf = ({ type = "aero", protocol = "aero", encryption = "none", ...options }) => ({
  protocol,
  encryption,
  encapsulation: { type, ...options },
});
const nodeOf = (node, mtus, families = ["ipv4"]) => ({
  spec: { node },
  status: { uplinks: mtus.map((mtu, index) => ({ interface: `eth${index}`, mtu, families })) },
});

for (const [link, uplink, families, mtu] of [
  [{ type: "auto" }, 1500, ["ipv4"], 1450],
  [{ type: "auto" }, 1500, ["ipv4", "ipv6"], 1450],
  [{ type: "auto" }, 1500, ["ipv6", "ipv4"], 1430],
  [{ type: "auto" }, 9001, ["ipv4"], 8951],
  [{ type: "auto" }, 65_535, ["ipv4"], 9180],
  [{ type: "auto" }, 1300, ["ipv4"], 1280],
  [{ type: "aero" }, 1500, ["ipv4"], 1472],
  [{ type: "aero" }, 1500, ["ipv6"], 1452],
  // Relayed packets still take the link's own format.
  [{ type: "ip-in-ip" }, 1500, ["ipv4"], 1472],
  [{ type: "gre-in-udp" }, 1500, ["ipv4"], 1468],
  [{ type: "gre-in-udp", dtls: true }, 1500, ["ipv4"], 1431],
  [{ type: "auto", protocol: "omni" }, 1500, ["ipv4"], 1414],
  [{ type: "auto", encryption: "wireguard" }, 1500, ["ipv4"], 1392],
  [{ type: "auto", encryption: "wireguard" }, 1500, ["ipv4", "ipv6"], 1372],
  [{ protocol: "omni", encryption: "wireguard" }, 1500, ["ipv4"], 1334],
]) {
  test(`${JSON.stringify(link)} over ${uplink} bytes of ${families.join(" and ")} gets ${mtu}`, () => {
    assert.equal(fitMtu(linkOf(link), [nodeOf("a", [uplink], families)]).mtu, mtu);
  });
}

test("the smallest uplink of any node counts, with the largest header of any, and a host's does not", () => {
  const clients = [nodeOf("a", [9000], ["ipv6"]), nodeOf("b", [9000, 4000]), nodeOf(undefined, [1500])];
  const fit = fitMtu(linkOf({}), [...clients, nodeOf("absent", []), { spec: { node: "silent" } }]);
  assert.deepEqual([fit.mtu, fit.node, fit.uplink.interface], [3952, "b", "eth1"]);
  assert.equal(judgeMtu(3952, fit).ok, true);
  assert.match(judgeMtu(3953, fit).message, /eth1 of node b, has 4000.*Set spec.mtu to 3952$/);
  assert.equal(fitMtu(linkOf({}), [nodeOf("absent", [])]), undefined);
});
