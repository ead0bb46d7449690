import assert from "node:assert/strict";
import { test } from "node:test";
import { planWorkload } from "../../../../../operator/links/workloads/deployment.ts";

function securityOf(role, spec = {}) {
  const link = { metadata: { name: "blue" }, spec: { servers: {}, relays: {}, ...spec } };
  const config = {
    namespace: "aerolink-system",
    members: { serviceAccounts: {}, imagePullSecrets: [], env: [] },
  };
  const { deployment } = planWorkload({ link, role, port: 8060, replicas: 2, ownership: {}, config });
  return deployment.spec.template.spec.containers[0].securityContext;
}

for (const role of ["server", "relay"]) {
  test(`a ${role} has the agent's SELinux type, and so may open the maps that the agent pins`, () => {
    assert.deepEqual(securityOf(role).seLinuxOptions, { type: "spc_t" });
  });

  test(`a ${role} may open packet sockets only on an encrypted link`, () => {
    assert.deepEqual(securityOf(role).capabilities.add, ["BPF"]);
    assert.deepEqual(securityOf(role, { encryption: "wireguard" }).capabilities.add, [
      "BPF",
      "NET_ADMIN",
      "NET_RAW",
    ]);
  });
}
