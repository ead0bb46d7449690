import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { PODS } from "../../../../api/kinds.ts";
import { withCluster } from "../../../../cli/connect.ts";
import { fromKubeconfig } from "../../../../kube/kubeconfig/kubeconfig.ts";
import { MockApi } from "../../../support/cluster/mock-api.ts";

const folder = mkdtempSync(join(tmpdir(), "kubeconfig-"));
const mock = new MockApi();
before(() => mock.listen());
after(async () => {
  await mock.close();
  rmSync(folder, { recursive: true });
});

function write(
  name,
  { context = name, server = mock.connection.server.href, user = { token: "first" } } = {},
) {
  const config = {
    "current-context": context,
    clusters: [{ name: context, cluster: { server, "insecure-skip-tls-verify": true } }],
    users: [{ name: context, user }],
    contexts: [{ name: context, context: { cluster: context, user: context } }],
  };
  writeFileSync(join(folder, name), JSON.stringify(config));
  return join(folder, name);
}

const plugin = (script) => ({ exec: { command: "sh", args: ["-c", script] } });
const listPods = (kubeconfig) => withCluster({ kubeconfig }, (api) => api.list(PODS));

test("files and contexts are chosen as kubectl chooses them", async () => {
  write("a", { server: "https://a.test" });
  write("b", { server: "https://b.test" });
  write("again", { context: "a", server: "https://again.test" });
  const env = { KUBECONFIG: "missing:a::b:again" };
  const hostOf = async (choice) => (await fromKubeconfig(choice, folder, env)).server.host;
  assert.equal(await hostOf({}), "a.test");
  assert.equal(await hostOf({ context: "b" }), "b.test");
  assert.equal(await hostOf({ kubeconfig: "again" }), "again.test");
  await assert.rejects(hostOf({ context: "c" }), /has no context "c"; it has a, b/);
});

test("a token, and an exec plugin's token, reach the API server", async () => {
  mock.put("web");
  assert.equal((await listPods(write("token"))).length, 1);
  const user = plugin(`echo '{"status": {"token": "first"}}'`);
  assert.equal((await listPods(write("exec", { user }))).length, 1);
});

test("each failure is one line that names the cause", async () => {
  await assert.rejects(
    fromKubeconfig({}, folder, { HOME: folder }),
    /no kubeconfig at .*\.kube\/config; name/,
  );
  writeFileSync(join(folder, "broken"), "clusters: [\n  {");
  const cases = [
    [join(folder, "broken"), /^cannot read the kubeconfig .*broken: .+$/],
    [write("no-url", { server: "nowhere" }), /^context no-url .* names no cluster with .*$/],
    [write("stale", { user: { token: "old" } }), /^the API server at .* does not accept .*credentials$/],
    [write("login", { user: plugin("echo 'log in\nfirst' >&2; exit 1") }), /^.*user "login": log in$/],
  ];
  for (const [file, message] of cases) await assert.rejects(listPods(file), { message });
});
