/** The real Server and Relay processes, with the rights that the chart and the operator give them. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import {
  AERO_CLIENTS,
  AERO_LINKS,
  CLUSTER_ROLE_BINDINGS,
  RBAC_ROLES,
  ROLE_BINDINGS,
  SERVICE_ACCOUNTS,
} from "../../../api/kinds.ts";
import { fetchProfile } from "../../../link/host/profile-exchange.ts";
import { PrivateKey } from "../../../link/trust/keys.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { planAccount, planClusterBinding } from "../../../operator/links/workloads/access.ts";
import { Installation, NAMESPACE, ROOT } from "../../support/cluster/installation.ts";
import { eventually } from "../../support/eventually.ts";
import { provideLinkKey } from "../../support/fixtures/link-key.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

let installation: Installation;
before(async () => {
  installation = await Installation.start();
});
after(() => installation.stop());

async function addLink(name, port) {
  const entry = (id) => [{ id, node: "n1", addresses: ["127.0.0.1"], bgp: "tls" }];
  await installation.addLink(name);
  const trust = await provideLinkKey(installation.api, NAMESPACE, name);
  await installation.api.patch(
    AERO_LINKS,
    name,
    { status: { ...trust, port, servers: entry(1), relays: entry(2) } },
    "status",
  );
}

async function start(t, role, link) {
  const runDir = mkdtempSync(join(tmpdir(), "pod-"));
  const { api } = installation;
  const planned = planAccount({ link, namespace: NAMESPACE }, role);
  await api.apply(SERVICE_ACCOUNTS, planned.account);
  await api.apply(RBAC_ROLES, planned.rules);
  await api.apply(ROLE_BINDINGS, planned.binding);
  await api.apply(CLUSTER_ROLE_BINDINGS, planClusterBinding(role, [link], NAMESPACE));
  const account = await installation.server.envOf(NAMESPACE, planned.account.metadata.name);
  const env = {
    ...process.env,
    ...account,
    AEROLINK_LINK: link,
    NODE_NAME: "n1",
    POD_NAMESPACE: NAMESPACE,
    AEROLINK_RUN_DIR: runDir,
  };
  const script = "import(process.argv[1]).then(({ main }) => main())";
  const child = spawn(process.execPath, ["-e", script, join(ROOT, role, "main.ts")], { env });
  const pod = { child, runDir, stdout: "", stderr: "", exited: once(child, "close") };
  for (const stream of ["stdout", "stderr"]) child[stream].on("data", (chunk) => (pod[stream] += chunk));
  t.after(() => {
    child.kill("SIGKILL");
    rmSync(runDir, { recursive: true });
  });
  return pod;
}

test("a Server and a Relay on one node peer, become ready, and end cleanly on SIGTERM", async (t) => {
  await addLink("blue", 8060);
  const pods = [await start(t, "server", "blue"), await start(t, "relay", "blue")];
  for (const port of [8063, 8064]) {
    await eventually(async () =>
      assert.equal(await (await fetch(`http://127.0.0.1:${port}/readyz`)).text(), "ok\n"),
    );
  }
  for (const pod of pods) await eventually(() => assert.match(pod.stdout, /"tls":true.*BGP session up/));
  for (const pod of pods) {
    pod.child.kill("SIGTERM");
    assert.deepEqual(await pod.exited, [0, null]);
    assert.deepEqual(readdirSync(pod.runDir), []);
    assert.doesNotMatch(pod.stdout, /forbidden/);
  }
});

test("a Server gives a host its settings for an unencrypted link only if its AeroClient allows that", async (t) => {
  const { api } = installation;
  await addLink("red", 8080);
  await start(t, "server", "red");
  const key = PrivateKey.generate();
  await api.create(AERO_CLIENTS, {
    metadata: { name: "laptop" },
    spec: { link: "red", publicKey: key.publicKey.text },
  });
  const { publicKeys } = (await api.get(AERO_LINKS, "red")).status;
  const ask = () => fetchProfile({ address: parseAddress("127.0.0.1"), port: 8080 }, key, publicKeys);
  await eventually(async () => assert.match((await ask()).refused, /in the clear.*allowUnencrypted/));
  await api.patch(AERO_CLIENTS, "laptop", { spec: { allowUnencrypted: true } });
  await eventually(async () => assert.equal((await ask()).profile.encryption, "none"));
});

test("a port that is taken ends the process with one line that names it", async (t) => {
  const squatter = createSocket("udp4").bind(8070);
  t.after(() => squatter.close());
  await addLink("green", 8070);
  const server = await start(t, "server", "green");
  assert.deepEqual(await server.exited, [1, null]);
  assert.match(server.stderr, /^the server cannot run: .*8070.*\n$/);
});
