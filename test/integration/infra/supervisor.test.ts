import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { after, before, test } from "node:test";
import { pino } from "pino";
import { Registry } from "prom-client";
import { AERO_LINKS } from "../../../api/kinds.ts";
import { Supervisor } from "../../../infra/supervisor.ts";
import { ApiServer } from "../../support/cluster/api-server.ts";
import { eventually } from "../../support/eventually.ts";
import { provideLinkKey } from "../../support/fixtures/link-key.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

const ENTRY = { id: 7, node: "n1", addresses: ["127.0.0.1"] };
let cluster: ApiServer;
let serial = 0;

before(async () => {
  cluster = await ApiServer.start();
});
after(() => cluster.stop());

async function createLink(status) {
  const name = `link${++serial}`;
  const patch = (change) => cluster.admin.patch(AERO_LINKS, name, change, change.status && "status");
  await cluster.admin.create(AERO_LINKS, { metadata: { name }, spec: {} });
  await patch({ status: { ...(await provideLinkKey(cluster.admin, "default", name)), ...status } });
  return { name, patch };
}

/** A Relay whose runtimes only record what they are told. */
function runRelay(t, link, overrides?) {
  const runtimes = [];
  async function startRuntime({ id, port, config }) {
    const runtime = {
      state: { id, port, mtu: config.settings.mtu, stopped: false },
      configure: ({ settings }) => Object.assign(runtime.state, { mtu: settings.mtu }),
      whyNotReady: () => runtime.problem,
      stop: async () => Object.assign(runtime.state, { stopped: true }),
    };
    runtimes.push(runtime);
    return runtime;
  }
  const context = {
    name: "relay",
    api: cluster.admin,
    link,
    node: "n1",
    namespace: "default",
    runDir: "",
    log: pino({ level: "silent" }),
    registry: new Registry(),
  };
  const stopping = new AbortController();
  const program = {
    async start() {},
    configure() {},
    whyNotReady() {},
    stop() {},
    startRuntime,
    ...overrides,
  };
  const done = new Supervisor(context, program).run(stopping.signal);
  t.after(() => stopping.abort());
  const have = (...states) =>
    eventually(() =>
      assert.deepEqual(
        runtimes.map(({ state }) => state),
        states,
      ),
    );
  return { runtimes, have, done, stop: () => stopping.abort() };
}

function readiness(port, expected) {
  return eventually(async () => {
    const answer = await fetch(`http://127.0.0.1:${port}/readyz`);
    assert.match(`${answer.status} ${await answer.text()}`, expected);
  });
}

test("a Relay says what it waits for, and is ready when its runtime is", async (t) => {
  const link = await createLink({ port: 8060 });
  const synced = Promise.withResolvers();
  let waiting = "waiting for a list";
  const relay = runRelay(t, link.name, { start: () => synced.promise, whyNotReady: () => waiting });
  await readiness(8064, /^503 waiting for node n1 to appear in status.relays/);
  await link.patch({ status: { relays: [ENTRY] } });
  await readiness(8064, /^503 waiting for a list/);
  await relay.have();

  waiting = undefined;
  synced.resolve();
  await readiness(8064, /^200/);
  relay.runtimes[0].problem = "no Server answers";
  await readiness(8064, /^503 no Server answers/);

  relay.stop();
  await relay.done;
  await relay.have({ id: 7, port: 8062, mtu: 1500, stopped: true });
  await assert.rejects(fetch("http://127.0.0.1:8064/healthz"));
});

test("settings reach the running runtime across an API outage, and a new port replaces it", async (t) => {
  const link = await createLink({ port: 8070, relays: [ENTRY] });
  const relay = runRelay(t, link.name);
  await readiness(8074, /^200/);
  await cluster.outage(() => readiness(8074, /^200/));
  await link.patch({ spec: { mtu: 9000 } });
  const first = { id: 7, port: 8072, mtu: 9000, stopped: false };
  await relay.have(first);

  await link.patch({ status: { port: 8080 } });
  await relay.have({ ...first, stopped: true }, { ...first, port: 8082 });
  await readiness(8084, /^200/);
  await cluster.admin.delete(AERO_LINKS, link.name);
  await readiness(8084, /^503 AeroLink .* does not exist/);
  await relay.have({ ...first, stopped: true }, { ...first, port: 8082, stopped: true });
});

test("a new identity of the link replaces the runtime", async (t) => {
  const link = await createLink({ port: 8100, relays: [ENTRY] });
  const relay = runRelay(t, link.name);
  const runtime = { id: 7, port: 8102, mtu: 1500, stopped: false };
  await relay.have(runtime);
  await link.patch({ status: { identity: "1".repeat(32) } });
  await relay.have({ ...runtime, stopped: true }, runtime);
});

test("a monitoring port that is taken is fatal", async (t) => {
  const squatter = createServer().listen(8094);
  t.after(() => squatter.close());
  await once(squatter, "listening");
  const link = await createLink({ port: 8090, relays: [ENTRY] });
  await assert.rejects(runRelay(t, link.name).done, /address already in use .*8094/);
});
