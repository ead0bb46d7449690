/** Debian's firewalld and ufw with their default settings, in this process's own network and mount namespaces. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { cleanNode } from "../../../../../cni/cleanup/clean-node.ts";
import { unpackedFirewalls } from "../../../../../lab/prerequisites.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { installPaths } from "../../../../support/node/cni-files.ts";
import { sh, TestNode } from "../../../../support/node/cni-node.ts";
import {
  addOutside,
  call,
  NODE,
  runIn,
  serve,
  startIn,
  THIS_NAMESPACE,
} from "../../../../support/node/uplink.ts";

// First, since the download needs the machine's network.
const files = await unpackedFirewalls();
isolateThisProcess({ ownBpfFs: true });

// The new /run hides the machine's own D-Bus, and takes all that the firewalls write.
sh(`mount -t tmpfs tmpfs /run; cd /run; mkdir dbus
  for dir in usr etc; do
    mkdir -p upper/$dir work/$dir; cp -a '${files}'/$dir/. upper/$dir
    if [ $dir = usr -a -d '${files}/lib' ]; then cp -a '${files}/lib' upper/usr; fi
    mount -t overlay overlay -o lowerdir=/$dir,upperdir=upper/$dir,workdir=work/$dir /$dir
  done`);
const SYSTEM_BUS = "/run/dbus/system_bus_socket";
process.env.DBUS_SYSTEM_BUS_ADDRESS = `unix:path=${SYSTEM_BUS}`;

const onNode = (...command) => runIn(THIS_NAMESPACE, ...command);

async function nodeWithPods(t) {
  const node = TestNode.create(t);
  node.systemBus = SYSTEM_BUS;
  node.cluster.hostPorts.set("b", [{ protocol: "TCP", hostPort: 8080, containerPort: 80 }]);
  await node.start();
  await node.settled();
  const [a, b, outside] = [await node.pod("a"), await node.pod("b"), await addOutside(node)];
  await Promise.all([
    ...[b, outside, THIS_NAMESPACE].map((namespace) => serve(t, namespace, "tcp", 80)),
    serve(t, THIS_NAMESPACE, "udp", 8061),
    serve(t, THIS_NAMESPACE, "tcp", 8062),
  ]);
  const inBothFamilies = (attempts) => Promise.all(["v4", "v6"].flatMap(attempts));
  const podsTalk = () =>
    inBothFamilies((family) => [b, outside, NODE].map((to) => call(a, "tcp", to[family], 80)));
  const portsAnswer = () =>
    inBothFamilies((family) => [
      call(outside, "udp", NODE[family], 8061),
      call(outside, "tcp", NODE[family], 8062),
      call(outside, "tcp", NODE[family], 8080),
    ]);
  async function clean() {
    await node.stop();
    await cleanNode({ install: installPaths(node.dir), folders: [], systemBus: SYSTEM_BUS });
  }
  return { node, a, b, outside, podsTalk, portsAnswer, clean };
}

test("pods, host ports and the link work under firewalld, across a reload", async (t) => {
  const { node, outside, podsTalk, portsAnswer, clean } = await nodeWithPods(t);
  await node.stop();
  // The session bus's settings let root own any name, and start no service.
  const bus = ["dbus-daemon", "--session", `--address=unix:path=${SYSTEM_BUS}`, "--print-address"];
  await startIn(t, THIS_NAMESPACE, bus, /unix:/);
  const daemon = "echo started; exec firewalld --nofork --nopid --log-target=console";
  await startIn(t, THIS_NAMESPACE, ["sh", "-c", daemon], /started/);
  await eventually(() => assert.match(sh("nft list table inet firewalld"), /goto filter_FWD_public/));
  const denial = 'rule family="ipv4" source address="192.0.2.3" reject';
  await onNode("firewall-cmd", "--permanent", `--add-rich-rule=${denial}`);
  await assert.rejects(podsTalk());

  await node.start();
  await eventually(podsTalk);
  await eventually(portsAnswer);
  assert.doesNotMatch(
    sh("nft list table inet firewalld"),
    /aerolink-agent/,
    "a newer one forbids such rules",
  );

  await node.stop();
  await onNode("firewall-cmd", "--reload");
  await podsTalk();
  await node.start();
  await eventually(portsAnswer);
  await onNode("firewall-cmd", "--reload");
  await eventually(portsAnswer, 10_000);

  outside.sh("ip addr add 192.0.2.3/24 dev eth0");
  await assert.rejects(call(outside, "tcp", NODE.v4, 8062, ",bind=192.0.2.3"));
  await assert.rejects(call(outside, "tcp", NODE.v4, 80));

  await clean();
  assert.doesNotMatch(sh("nft list table inet firewalld; cat /etc/firewalld/zones/*.xml"), /aero|806\d/);
});

test("pods, host ports and the link work under ufw, across a reload", async (t) => {
  const { a, b, outside, podsTalk, portsAnswer, clean } = await nodeWithPods(t);
  // As the package's installation script does.
  sh("cp /usr/share/ufw/iptables/*.rules /usr/share/ufw/ufw.conf /etc/ufw");
  await serve(t, b, "tcp", 81);
  await onNode("ufw", "route", "reject", "proto", "tcp", "to", "any", "port", "81");
  for (const command of ["enable", "reload"]) {
    await onNode("ufw", "--force", command);
    assert.match(sh("iptables -S FORWARD"), /-P FORWARD DROP/);
    await eventually(() => Promise.all([podsTalk(), portsAnswer()]), 10_000);
  }
  await Promise.all([
    assert.rejects(call(a, "tcp", b.v4, 81)),
    assert.rejects(call(outside, "tcp", NODE.v4, 80)),
  ]);

  await clean();
  assert.doesNotMatch(sh("iptables -S; ip6tables -S"), /aero/);
});
