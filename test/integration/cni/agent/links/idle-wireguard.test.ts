import assert from "node:assert/strict";
import { test } from "node:test";
import { infraWireGuardPorts } from "../../../../../cni/agent/links/idle-wireguard.ts";
import { Netlink } from "../../../../../link/datapath/netlink/index.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const devices = () =>
  sh("ip -brief link")
    .match(/^wg\S+/gm)
    .sort();
const create = (...ports) => sh(ports.map((port) => `ip link add wg-aero${port} type bridge`).join(";"));
/** Another program's. */
const OTHERS = ["wg0"];
const become = (...ports) =>
  eventually(() => assert.deepEqual(devices(), [...ports.map((port) => `wg-aero${port}`), ...OTHERS].sort()));

test("a WireGuard device lasts as long as its link needs it on this node", async (t) => {
  // Not every kernel has WireGuard, so bridges stand in for its devices. The TUN is wireguard-go's.
  const { listLinks } = Netlink.prototype;
  t.mock.method(Netlink.prototype, "listLinks", function () {
    return listLinks.call(this).map((it) => (it.kind === "bridge" ? { ...it, kind: "wireguard" } : it));
  });
  const node = TestNode.create(t);
  const setLink = ({ port = 8060, encryption = "wireguard", ids = [], server = "n1", joined = true }) => {
    const { config, ...spec } = linkSpec("default", port, ["10.244.0.0/16"]);
    const settings = { ...config.settings, underlays: ids.map((id) => ({ id })) };
    node.cluster.specs = joined ? [{ ...spec, config: { ...config, settings, encryption } }] : [];
    const link = {
      spec: { encryption },
      status: { port, servers: [{ node: server }], relays: [{ node: "n1" }] },
    };
    node.cluster.infraWireGuardPorts = () => infraWireGuardPorts([link], "n1");
  };
  sh("ip link add wg0 type bridge; ip tuntap add wg-aero9999 mode tun");
  create(8065, 8066, 8067, 9066, 7066);

  node.cluster.specs = undefined;
  await node.start();
  await become(7066, 8065, 8066, 8067, 9066, 9999);
  setLink({ ids: [0, 1] });
  await become(8065, 8066, 8067, 9066);
  setLink({ server: "n2" });
  await become(8066, 8067);

  setLink({ port: 8160 });
  await become();
  create(8165, 8166, 8167);
  setLink({ port: 8160, joined: false });
  await become(8165, 8167);
  setLink({ port: 8160, encryption: "none" });
  await become();

  await node.stop();
  create(8165, 8166, 8167);
  Object.assign(node.cluster, { specs: [], infraWireGuardPorts: () => [] });
  await node.start();
  await become();
});
