/** The plugin's call, against the agent's server with the messages of agent.proto in another protobuf library. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { CniServer } from "../../../../cni/agent/server/server.ts";
import { callAgent } from "../../../../cni/plugin/agent-call.ts";
import { frameSocketOf } from "../../../../cni/protocol/frames.ts";
import { CallError, MAX_MESSAGE_BYTES, METHODS, STATUS } from "../../../../cni/protocol/methods.ts";

const PROTO = join(import.meta.dirname, "../../../../cni/protocol/agent.proto");
const SERVICE = loadSync(PROTO, { defaults: true })["aerolink.cni.v1.Agent"];
const TIMEOUT_MS = 20_000;
const ID = { container: "c1", ifname: "eth0" };

function socketPath(t) {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-call-"));
  t.after(() => rmSync(dir, { recursive: true }));
  return join(dir, "agent.sock");
}

async function serve(t, handlers) {
  const socket = socketPath(t);
  const calls = Object.entries(handlers).map(([name, handle]) => {
    const method = SERVICE[name];
    return {
      method,
      run: async (bytes) => method.responseSerialize(await handle(method.requestDeserialize(bytes))),
    };
  });
  const server = await CniServer.listen(socket, calls);
  t.after(() => server.close());
  return { socket, server };
}

test("the methods and statuses are those of the definition and of gRPC", () => {
  const paths = (service) => Object.values(service).map(({ path }) => path);
  assert.deepEqual(paths(METHODS), paths(SERVICE));
  for (const [name, code] of Object.entries(STATUS)) {
    assert.equal(code, status[name.replaceAll(/[A-Z]/g, "_$&").toUpperCase()]);
  }
});

test("messages cross whole, also when they take many reads", async (t) => {
  const request = {
    id: ID,
    netns: "/ü".repeat(50_000),
    network: "net",
    link: "",
    pod: { namespace: "a", name: "b", uid: "" },
  };
  const response = {
    host: { name: "aero0", mac: "", mtu: 9180 },
    pod: { name: "eth0", mac: "0a", mtu: 0 },
    addresses: [],
    routes: Array.from({ length: 10_000 }, (_, index) => ({ cidr: `${index}`, gateway: "fe80::1" })),
  };
  let received: unknown;
  const { socket } = await serve(t, {
    Add(message) {
      received = message;
      return response;
    },
    Delete: () => ({}),
  });
  assert.deepEqual(await callAgent(socket, METHODS.add, request, TIMEOUT_MS), response);
  assert.deepEqual(received, request);
  assert.deepEqual(await callAgent(socket, METHODS.delete, { id: ID }, TIMEOUT_MS), {});
});

test("a failure keeps its status and its text", async (t) => {
  const details = 'pool "é" is 100% full\n';
  const { socket } = await serve(t, {
    Delete: () => Promise.reject(new CallError(status.FAILED_PRECONDITION, details)),
  });
  await assert.rejects(callAgent(socket, METHODS.delete, { id: ID }, TIMEOUT_MS), {
    status: 9,
    message: details,
  });
  await assert.rejects(callAgent(socket, METHODS.status, { link: "" }, TIMEOUT_MS), {
    status: status.UNIMPLEMENTED,
  });
});

test("an answer over the limit is refused", async (t) => {
  const { socket } = await serve(t, {
    Add: () => ({ host: { name: "x".repeat(MAX_MESSAGE_BYTES) } }),
  });
  await assert.rejects(callAgent(socket, METHODS.add, {}, TIMEOUT_MS), /larger than/);
});

test("an agent that dies during the call is unavailable", async (t) => {
  const { socket, server } = await serve(t, { Delete: () => server.close() });
  await assert.rejects(callAgent(socket, METHODS.delete, { id: ID }, TIMEOUT_MS), {
    status: status.UNAVAILABLE,
  });
});

test("an agent that never speaks runs into the deadline", async (t) => {
  const socket = socketPath(t);
  const silent = createServer((connection) => connection.resume().on("error", () => {})).listen(
    frameSocketOf(socket),
  );
  t.after(() => silent.close());
  await once(silent, "listening");
  await assert.rejects(callAgent(socket, METHODS.delete, { id: ID }, 50), {
    status: status.DEADLINE_EXCEEDED,
  });
});
