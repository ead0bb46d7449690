/** Floods that would fill the node's conntrack table. Only this node has a kernel, and so a limit, of its own. */
import assert from "node:assert/strict";
import { run, startUntil } from "../index.ts";
import { askFrom, eventually, inside, node, nodeClient } from "./pods.ts";

const SETTING = "net.netfilter.nf_conntrack_max";
const LIMIT = 2048;
const FLOOD_PORT = 8090;
const IDLE_PORT = 8091;

/** Opens connections and holds them, until one is refused or it has enough to fill the table. */
const FLOOD = `ulimit -n ${2 * LIMIT}
  for i in $(seq ${LIMIT + 100}); do exec {fd}<>/dev/tcp/$0/${FLOOD_PORT} || break; done
  echo "stopped after $i"; sleep 600`;

/** `other` must reach `server` throughout, and keep a connection that is idle meanwhile. */
export async function assertFloodIsContained(t, { flooder, other, server }) {
  const address = server.address(4);
  const start = async (pod, command, sign) => {
    // In the foreground, `timeout` stays in the process group that `stop` ends.
    const bounded = ["timeout", "--foreground", "900", ...command];
    const job = await startUntil((await inside(pod)).inNetwork(bounded), sign);
    t.after(() => job.stop());
  };
  const usual = (await node.run(["sysctl", "--values", SETTING])).trim();
  t.after(async () => {
    // Stopping `kubectl exec` does not end its program, but the flood's connections end with their listener.
    await server.exec(["sh", "-c", "kill $(cat /tmp/listeners); rm /tmp/listeners"]);
    await node.run(["sysctl", "--write", `${SETTING}=${usual}`]);
    await eventually("the refusal to end", async () => (await condition()).status === "True");
  });
  const listen = (options) =>
    start(
      server,
      ["sh", "-c", `echo $$ >>/tmp/listeners; exec socat -d -d TCP4-LISTEN:${options} PIPE`],
      /listening on/,
    );
  // It accepts one connection. The kernel completes the others, which costs the emulated CPU little.
  await listen(`${FLOOD_PORT},reuseaddr,backlog=4096,fork,max-children=1`);
  await listen(`${IDLE_PORT},reuseaddr,fork`);
  const idle = `exec 3<>/dev/tcp/$0/${IDLE_PORT} && echo connected; until [ -e $1 ]; do sleep 1; done
    echo awake >&3; head -n 1 <&3 >$1`;
  const file = `/tmp/idle-${process.pid}-${flooder.name}`;
  await startUntil(other.execCommand(["timeout", "900", "bash", "-c", idle, address, file]), /connected/);

  await node.run(["sysctl", "--write", `${SETTING}=${LIMIT}`]);
  await start(flooder, ["bash", "-c", FLOOD, address], /stopped after/);
  await eventually("the node to refuse the flood", async () => (await condition()).reason === "ShareUsedUp");
  assert.equal(await askFrom(flooder, address), undefined);
  assert.equal((await askFrom(other, address))?.server, server.name);
  await run(other.execCommand(["touch", file]));
  await eventually("the idle connection's echo", async () => (await other.exec(["cat", file])) === "awake\n");
}

async function condition() {
  return (await nodeClient()).status.conditions.find(({ type }) => type === "ConntrackAvailable");
}
