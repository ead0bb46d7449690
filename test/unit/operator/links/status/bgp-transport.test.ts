import assert from "node:assert/strict";
import { test } from "node:test";
import { infraSettings } from "../../../../../kube/settings/settings.ts";
import { planPeerings } from "../../../../../link/bgp/peering.ts";
import { withBgpTransport } from "../../../../../operator/links/status/bgp-transport.ts";

const pod = (nodeName, annotations) => ({ metadata: { annotations }, spec: { nodeName } });
const PODS = [pod("old", { "aerolink.dev/template": "1" }), pod("new", { "aerolink.dev/bgp": "tls" })];

test("a session is plain only while one of its ends has a pod from before TLS, and both ends agree", () => {
  const listed = (id, node) =>
    infraSettings([withBgpTransport({ id, node, addresses: [`10.0.0.${id}`] }, PODS)], 8062);
  for (const serverNode of ["old", "new", "vacant"]) {
    for (const relayNode of ["old", "new", "vacant"]) {
      const [[server], [relay]] = [listed(1, serverNode), listed(2, relayNode)];
      const plain = [serverNode, relayNode].includes("old") || undefined;
      assert.equal(planPeerings("server", server, [relay]).get(2).plain, plain);
      assert.equal(planPeerings("relay", relay, [server]).get(1).plain, plain);
    }
  }
});
