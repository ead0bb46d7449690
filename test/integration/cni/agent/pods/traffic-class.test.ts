import assert from "node:assert/strict";
import { test } from "node:test";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const KEY = "aerolink.dev/traffic-class";

test("a pod's traffic class reaches its Client, and a bad one fails only that pod", async (t) => {
  const node = await TestNode.ready(t);
  const { msg } = await (await node.sandbox("bad", { [KEY]: "fast" })).cni("ADD");
  assert.match(msg, /traffic-class is "fast", but must be a DSCP/);
  await node.pod("voice", { [KEY]: "EF" });
  await node.pod("bleached", { [KEY]: "0" });
  await node.pod("plain");
  const pods = [...node.servers.attached.values()].filter(({ kind }) => kind === "pod");
  assert.deepEqual(
    pods.map(({ dscp }) => dscp),
    [46, 0, undefined],
  );
});
