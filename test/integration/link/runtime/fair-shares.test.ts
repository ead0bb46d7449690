/** Two real Clients whose link's MTU is that of their wire, so that every full-size packet crosses in fragments. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually } from "../../../support/eventually.ts";
import { run, startHosts } from "../../../support/network/static-hosts.ts";
import { createNamespace, isolateThisProcess } from "../../../support/network-namespace.ts";
import { SLOW } from "../../../support/slow.ts";

isolateThisProcess();
process.env.AEROLINK_LOG_LEVEL = "info";

const SECONDS = 3;
/** It sends 1452 bytes of UDP, 1500 in all, at 330 Mbit/s. */
const FLOOD = `const [socket, payload, start] = [dgram.createSocket("udp6"), Buffer.alloc(1452), Date.now()];
  let sent = 0;
  const timer = setInterval(() => {
    const elapsed = Math.min(Date.now() - start, ${SECONDS * 1000});
    for (; sent < elapsed * 28; sent++) socket.send(payload, 9, process.argv[1]);
    if (elapsed === ${SECONDS * 1000}) clearInterval(timer), socket.unref();
  }, 1);`;

/** A namespace behind the first host, with a /64 of that host's own. */
async function addPod(t, host, number) {
  const pod = await createNamespace();
  t.after(() => pod[Symbol.asyncDispose]());
  host.sh(`ip link add pod${number} up type veth peer name eth0 netns ${pod.pid}
    ip address add fe80::1/64 dev pod${number} nodad; ip route add fd09:1:0:${number}::/64 dev pod${number}`);
  pod.sh(`ip link set eth0 up; ip address add fd09:1:0:${number}::1/64 dev eth0 nodad
    ip route add default via fe80::1 dev eth0`);
  return pod;
}

for (const protocol of ["aero", "omni"]) {
  test(
    `on ${protocol}, a pod's flood of fragments costs another pod none of its full-size pings`,
    protocol === "omni" ? SLOW : {},
    async (t) => {
      const link = { protocol, encryption: "none", mtu: 1500 };
      const [near, far] = (await startHosts(t, ["near", "far"], link, { near: "fd09:1::/48" })).hosts;
      near.sh("echo 1 >/proc/sys/net/ipv6/conf/all/forwarding");
      const [loud, quiet] = [await addPod(t, near, 1), await addPod(t, near, 2)];
      const target = /fd09:0:0:2::[0-9a-f:]*/.exec(far.sh("ip -6 address"))[0];
      const pings = (pod, count) => run(pod, `ping -q -c ${count} -i 0.02 -W 5 -M do -s 1452 ${target}`);
      for (const pod of [loud, quiet]) await eventually(() => pings(pod, 1));
      const flooded = () => JSON.parse(far.sh("nstat -asjz Udp6NoPorts")).kernel.Udp6NoPorts;

      // A path is down until both hosts have started.
      for (const host of [near, far]) {
        await eventually(() => assert.match(host.said, /path is up/));
        host.said = "";
      }
      const flood = run(loud, `${process.execPath} -e '${FLOOD}' ${target}`);
      await eventually(() => assert.ok(flooded() > 0));
      const echoes = pings(quiet, 100);
      // However fast the machine is, each end in turn falls behind the flood.
      for (const [{ child }, pauseMs] of [
        [near, 300],
        [far, 150],
      ]) {
        child.kill("SIGSTOP");
        await sleep(pauseMs);
        child.kill("SIGCONT");
        await sleep(400);
      }
      const [answered] = await Promise.all([echoes, flood]);
      assert.match(answered, /100 packets transmitted, 100 received/);
      for (const { said } of [near, far]) assert.doesNotMatch(said, /path is down/);
    },
  );
}
