import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { AERO_LINKS, PODS } from "../../../../api/kinds.ts";
import { ApiClient } from "../../../../kube/client/client.ts";
import { inCluster } from "../../../../kube/client/connection.ts";
import { ApiError, ApiUnreachableError } from "../../../../kube/client/errors.ts";
import { EventRecorder, MAX_PENDING_WRITES } from "../../../../kube/events.ts";
import { MockApi } from "../../../support/cluster/mock-api.ts";

async function setUp(t, answer, timeoutMs = 10_000) {
  const mock = new MockApi();
  await mock.listen();
  mock.intercept = (_, response) => answer(response) ?? true;
  const api = new ApiClient(mock.connection, { manager: "test", timeoutMs });
  t.after(() => {
    api.close();
    return mock.close();
  });
  return { mock, api };
}

test("calls share a connection", async (t) => {
  const sockets = new Set();
  const { api } = await setUp(t, (response) => sockets.add(response.socket) && response.end("{}"));
  for (let call = 0; call < 5; call++) await api.get(AERO_LINKS, "a");
  assert.equal(sockets.size, 1);
});

test("a refusal carries the server's code, reason and message", async (t) => {
  const status = { code: 403, reason: "Forbidden", message: "not you" };
  const { api } = await setUp(t, (response) => response.writeHead(403).end(JSON.stringify(status)));
  await assert.rejects(api.get(AERO_LINKS, "a"), new ApiError(status));
});

test("calls time out when an answer stalls, also those that wait for a connection", async (t) => {
  const { api } = await setUp(t, (response) => response.write("{") || true, 100);
  const calls = Array.from({ length: 50 }, () => api.get(AERO_LINKS, "a"));
  await Promise.all(
    calls.map((call) =>
      assert.rejects(
        call,
        (error) => error instanceof ApiUnreachableError && /timed out/.test(error.message),
      ),
    ),
  );
});

test("a name cannot lead to another path", async (t) => {
  const { api, mock } = await setUp(t, (response) => response.writeHead(404).end("{}"));
  assert.equal(await api.get(PODS, { namespace: "a/b", name: "../x?y" }), undefined);
  assert.equal(mock.requests[0].pathname, "/api/v1/namespaces/a%2Fb/pods/..%2Fx%3Fy");
  for (const name of ["", ".", ".."])
    await assert.rejects(api.delete(AERO_LINKS, name), /not the name of an object/);
});

test("a flood of Events is cut short, and failures to write them go no further", async (t) => {
  const { api, mock } = await setUp(t, (response) => response.writeHead(500).end("{}"));
  const recorder = new EventRecorder(api, { component: "test", log: pino({ enabled: false }) });
  for (let n = 0; n < 2000; n++)
    recorder.record(AERO_LINKS, { name: "a" }, { type: "Normal", reason: "Flood", message: `${n}` });
  await recorder.flush();
  assert.equal(mock.requests.length, MAX_PENDING_WRITES);
});

test("a pod's connection sends a rotated token at once", async (t) => {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-account-"));
  t.after(() => rmSync(dir, { recursive: true }));
  writeFileSync(join(dir, "ca.crt"), "");
  const connection = inCluster({
    KUBERNETES_SERVICE_HOST: "::1",
    KUBERNETES_SERVICE_PORT: "6443",
    AEROLINK_SERVICE_ACCOUNT_DIR: dir,
  });
  assert.equal(connection.server.href, "https://[::1]:6443/");
  for (const token of ["old", "new"]) {
    writeFileSync(join(dir, "token"), `${token}\n`);
    assert.equal((await connection.credentials()).headers.authorization, `Bearer ${token}`);
  }
  assert.throws(() => inCluster({}), /KUBERNETES_SERVICE_HOST/);
});
