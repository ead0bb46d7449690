/** What the agent does when others remove or alter its sockets, state files and folders. */

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, statSync } from "node:fs";
import { createConnection } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setImmediate, setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { credentials, makeGenericClientConstructor } from "@grpc/grpc-js";
import { pino } from "pino";
import { watchMounts } from "../../../../cni/agent/process/mounts.ts";
import { buildFrame, frameSocketOf, readFrame } from "../../../../cni/protocol/frames.ts";
import { METHODS, STATUS } from "../../../../cni/protocol/methods.ts";
import { inspectionSocket, serveInspection } from "../../../../process/sockets/inspection-socket.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../support/node/cni-node.ts";

isolateThisProcess({ ownMounts: true });

const modeOf = (path) => statSync(path).mode & 0o777;

test("the plugin's socket and the state files come back, open to root alone", async (t) => {
  const node = await TestNode.ready(t);
  await node.pod("before");
  const holders = join(node.stateDir, "holders");
  const state = () => sh(`cksum ${holders}/*`);
  const before = state();
  sh(`rm -r ${node.socket} ${node.stateDir}/*`);
  await eventually(() => assert.deepEqual([state(), modeOf(node.socket)], [before, 0o600]));
  await node.pod("after");

  sh(`chmod 777 ${node.socket} ${holders}`);
  await eventually(() => assert.deepEqual([modeOf(node.socket), modeOf(holders)], [0o600, 0o700]));
});

test("the socket that aeroctl asks at comes back", async (t) => {
  t.mock.timers.enable({ apis: ["setInterval"] });
  const dir = mkdtempSync(join(tmpdir(), "aerolink-inspect-"));
  t.after(() => sh(`rm -r ${dir}`));
  using _server = await serveInspection({ log: pino({ enabled: false }) }, dir, {
    ping: (_, say) => say("pong"),
  });
  sh(`rm ${inspectionSocket(dir)}`);
  t.mock.timers.tick(3_000);
  await setImmediate();
  assert.equal(modeOf(inspectionSocket(dir)), 0o600);
  const socket = createConnection(inspectionSocket(dir));
  socket.write('{"ask": "ping"}\n');
  assert.match(String(await once(socket, "data")), /pong/);
});

for (const change of ["rm -r node", "mv node aside"]) {
  test(`a mounted folder is known to be lost after ${change}`, async (t) => {
    const dir = mkdtempSync(join(tmpdir(), "aerolink-mounts-"));
    sh(`cd ${dir}; mkdir node pod; mount --bind node pod`);
    t.after(() => sh(`umount ${dir}/pod; rm -r ${dir}`));
    await using mounts = watchMounts({ log: pino({ enabled: false }) }, [join(dir, "pod")], 10);
    const watching = mounts.lost.then((reason) => Promise.reject(reason));
    sh(`touch ${dir}/node/file`);
    await Promise.race([watching, setTimeout(200)]);
    sh(`cd ${dir}; ${change}; mkdir node`);
    const deadline = new AbortController();
    t.after(() => deadline.abort());
    await assert.rejects(
      Promise.race([watching, setTimeout(10_000, undefined, deadline)]),
      /pod was deleted or moved/,
    );
  });
}

test("the agent is not ready while the default link is broken, though another works", async (t) => {
  const storage = linkSpec("storage", 8070, ["10.9.0.0/16"]);
  const node = await TestNode.ready(t, [linkSpec("default", 8060, ["10.244.0.0/16"]), storage]);
  node.cluster.specs = [linkSpec("default", 8060, []), storage];
  await eventually(() => assert.match(node.agent.whyNotReady(), /^link default: .*no accepted AeroPrefix/));
});

test("an earlier plugin, which calls by gRPC, gets the same answers", async (t) => {
  const node = await TestNode.ready(t);
  const Client = makeGenericClientConstructor(METHODS, "Agent");
  const client = new Client(`unix:${node.socket}`, credentials.createInsecure());
  t.after(() => client.close());
  const call = (name, request) => promisify(client[name].bind(client))(request);
  const pod = await node.sandbox("web");
  const id = { container: pod.env.CNI_CONTAINERID, ifname: "eth0" };
  const request = {
    id,
    netns: pod.path,
    network: "aerolink",
    link: "",
    pod: { namespace: "shop", name: "web", uid: "" },
  };
  const { addresses, host } = await call("add", request);
  assert.deepEqual([addresses.length, node.veths()], [2, [host.name]]);
  const { msg } = await pod.cni("ADD");
  await assert.rejects(call("add", request), { code: STATUS.failedPrecondition, details: msg });
  await call("delete", { id });
  assert.deepEqual(node.veths(), []);
});

test("a bad frame is answered with its fault", async (t) => {
  const node = await TestNode.ready(t);
  const frames = [
    [buildFrame({ status: 0, body: Buffer.from("/other\n") }), /no such method/],
    [buildFrame({ status: 0, body: Buffer.from(`${METHODS.delete.path}\n`) }), /CNI_CONTAINERID/],
    [Buffer.from("00ffffffff", "hex"), /larger than/],
  ];
  for (const [frame, cause] of frames) {
    const socket = createConnection(frameSocketOf(node.socket));
    for (const byte of frame) socket.write(Buffer.of(byte));
    const { status, body } = await readFrame(socket);
    assert.notEqual(status, 0);
    assert.match(body.toString(), cause);
  }
});
