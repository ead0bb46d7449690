/** The commands of `aeroctl` that show what a link is doing. */
import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { parse } from "yaml";
import { IN_NAMESPACE, RELEASE } from "../../../lab/install.ts";
import { LabProcess } from "../../../lab/probes/processes.ts";
import { start } from "../../../lab/support/run.ts";
import { formatAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { openPage } from "../../support/browser.ts";
import { SLOW } from "../../support/slow.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import {
  cluster,
  dropOnWire,
  isOmni,
  lab,
  ping,
  run,
  startUntil,
  waitFor,
  workspace,
} from "../support/index.ts";
import {
  becomeDirect,
  becomeUnreachable,
  editLink,
  forceFragments,
  OWN_FORMAT,
  PORTS,
} from "../support/link.ts";

const aeroctl = aeroctlOn(cluster);
const { status } = await forceFragments();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n2" },
  { name: "b", node: "c1-n3", labels: { app: "b" } },
]);
const [inA, nameA, nameB] = [await a.network(), `${space.name}/a`, `${space.name}/b`];
const folder = mkdtempSync(join(tmpdir(), "inspection-"));
after(() => rmSync(folder, { recursive: true }));

test("status fits one screen, has no colour in a pipe, and says the same in YAML", async () => {
  const { code, stdout } = await aeroctl.text("status");
  assert.equal(code, 0, stdout);
  assert.match(stdout, /^default +yes +3\/3 +2\/2 c1-n\d, c1-n\d +2\/2 /m);
  assert.match(stdout, /^default-ipv4 +default +10\.244\.0\.0\/16 /m);
  assert.ok(stdout.split("\n").length < 24 && !stdout.includes("\x1b"));
  const { links } = parse((await aeroctl.text("status", "-o", "yaml")).stdout);
  assert.deepEqual(
    links[0].servers.map(({ node }) => node),
    status.servers.map(({ node }) => node),
  );
});

test("neighbors, routes and leases name AERO nodes and pods", async () => {
  await becomeDirect(a, b.address(6));
  const [neighbors, routes, leases] = await Promise.all([
    aeroctl.json("neighbors", "c1-n2", "--role=client"),
    aeroctl.json("routes", `--address=${b.address(6)}`),
    aeroctl.json("leases", space.flag),
  ]);
  const up = neighbors.items.filter(({ state }) => state === "up").map(({ neighbor }) => neighbor);
  for (const name of ["node/c1-n3", ...status.servers.map(({ node }) => `server/${node}`)])
    assert.ok(up.includes(name), name);
  const at = (role) => routes.items.find((it) => it.station.startsWith(role));
  assert.deepEqual(
    [at("node/c1-n2").neighbor, at("node/c1-n2").holder, at("node/c1-n3").kind],
    ["node/c1-n3", nameB, "local"],
  );
  assert.match(at("relay/").neighbor, /^server\/c1-n/);
  assert.deepEqual(leases.items.map(({ prefix }) => prefix).sort(), [...a.prefixes, ...b.prefixes].sort());
});

test("leases finds the holder of any address in a prefix, of whatever length", async () => {
  const annotations = { "aerolink.dev/prefix-length": "56", "aerolink.dev/ipv4-prefix-length": "28" };
  const [wide] = await space.startPods([{ name: "wide", node: "c1-n2", annotations }]);
  for (const prefix of wide.prefixes) {
    const { address, length } = parsePrefix(prefix);
    const last = formatAddress(address + 2n ** BigInt(128 - length) - 1n);
    const { items } = await aeroctl.json("leases", last);
    assert.deepEqual(
      items.map((it) => [it.prefix, it.holder]),
      [[prefix, `${space.name}/wide`]],
    );
  }
  for (const args of [["192.0.2.1"], [b.address(4), "--node=c1-n2"]])
    assert.match((await aeroctl.text("leases", ...args)).stderr, /^aeroctl: no lease covers /);
  await wide.remove();
});

test("drops --follow gives the reason and the pods, for the kernel, user space and policies", async (t) => {
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "closed", namespace: space.name },
    spec: { podSelector: { matchLabels: { app: "b" } } },
  });
  t.after(() => space.kubectl(["delete", "networkpolicy", "closed"]));
  await becomeUnreachable(inA, b.address(6));
  await run(inA.inNetwork(["ip", "address", "add", "192.0.2.77/32", "dev", "lo"]));
  const events = [];
  const job = start(aeroctl.command("drops", "--follow", "--output=json"), {
    onLine: (line) => line.startsWith("{") && events.push(JSON.parse(line)),
  });
  t.after(() => job.stop());
  const nobody = b.address(6).replace(/[0-9a-f]+::1$/, "fff0::1");
  const wanted = [
    {
      reason: "forged_source",
      where: "kernel",
      station: "node/c1-n2",
      source: "192.0.2.77",
      destinationHolder: nameB,
      protocol: 1,
    },
    { reason: "no_route", where: "userspace", sourceHolder: nameA, destination: nobody },
    {
      reason: "policy",
      station: "node/c1-n3",
      sourceHolder: nameA,
      destinationHolder: nameB,
      protocol: 17,
      destinationPort: 53,
    },
  ];
  await waitFor("each kind of drop", async () => {
    const once = (address, ...flags) =>
      ping(inA, address, { count: 1, flags: ["-w", "1", ...flags] }).catch(() => {});
    await run(inA.inNetwork(["socat", "-u", "-", `UDP4-SENDTO:${b.address(4)}:53`]), { input: "?" });
    await Promise.all([once(b.address(4), "-I", "192.0.2.77"), once(nobody)]);
    const missing = wanted.filter(
      (it) => !events.some((event) => Object.entries(it).every(([key, value]) => event[key] === value)),
    );
    assert.deepEqual(missing, [], JSON.stringify({ missing, events: events.slice(-8) }));
    return true;
  });
  await job.stop();
  await waitFor("its commands in the pods to end", () => !hasTool("c1-n2"));
  const { items } = await aeroctl.json("drops", "c1-n2");
  assert.ok(items.some(({ station, reason }) => station === "node/c1-n2" && reason === "forged_source"));
});

function hasTool(node) {
  try {
    return Boolean(LabProcess.find(lab.host(node), ["aerolink", "tool"]));
  } catch {
    return false;
  }
}

test("a capture holds the pods' own packets, whole, for a stock decoder", async (t) => {
  // auto.test.ts captures the other forms.
  await editLink(t, OWN_FORMAT);
  await becomeDirect(a, b.address(6));
  await becomeDirect(b, a.address(6));
  const file = join(folder, "a.pcapng");
  const command = aeroctl.command(
    "capture",
    "--pod=a",
    space.flag,
    "--count=4",
    "--duration=60s",
    `--write=${file}`,
  );
  const job = await startUntil(command, /^Capturing/);
  // The second does not fit the underlay, and crosses it in fragments.
  for (const size of [100, 1452])
    await ping(inA, b.address(6), { count: 1, flags: ["-s", `${size}`, "-w", "5"] });
  assert.equal((await job.outcome).code, 0);
  const fields = ["frame.protocols", "ipv6.src", "frame.len", "icmpv6.checksum.status", "frame.comment"];
  const rows = (await run(["tshark", "-r", file, "-T", "fields", ...fields.flatMap((it) => ["-e", it])]))
    .trim()
    .split("\n");
  const [here, there] = [a, b].map(({ node }) => `${lab.address(node)}:${PORTS.client}`);
  const format = isOmni ? "omni" : "aero";
  assert.deepEqual(
    rows.map((row) => row.replace(/^pkt_comment:|:data\b/g, "").split("\t")),
    ["148", "1500"].flatMap((length) => [
      ["raw:ipv6:icmpv6", a.address(6), length, "1", `${format}, eth0 out, ${here} > ${there}`],
      ["raw:ipv6:icmpv6", b.address(6), length, "1", `${format}, eth0 in, ${there} > ${here}`],
    ]),
  );
});

test(
  "connectivity passes the whole matrix, fails where packets are lost, and leaves nothing",
  SLOW,
  async (t) => {
    const { code, items } = await aeroctl.json("connectivity");
    assert.deepEqual([items.filter(({ ok }) => !ok), code], [[], 0]);
    const count = (name, family) => items.filter((it) => it.test === name && it.family === family).length;
    // Four probes, of which two share a node.
    for (const family of ["IPv4", "IPv6"]) {
      const names = [
        "pod to pod, large UDP",
        "pod to pod, one node, TCP",
        "node to NodePort",
        "NetworkPolicy denies",
      ];
      assert.deepEqual(
        names.map((name) => count(name, family)),
        [10, 2, 9, 3],
      );
    }

    await dropOnWire(t, "tcp dport 9682");
    const broken = await aeroctl.json("connectivity", "c1-n2", "c1-n3", "--skip=policy,dns");
    const failed = new Set(
      broken.items.filter(({ ok }) => !ok).map((it) => `${it.test}: ${it.from} > ${it.to}`),
    );
    assert.deepEqual(
      [broken.code, [...failed].sort()],
      [1, ["pod to node: a pod on c1-n2 > node c1-n3", "pod to node: a pod on c1-n3 > node c1-n2"]],
    );
    const left = () =>
      cluster.list("namespaces,pods,services", "--all-namespaces", "--selector=aerolink.dev/run");
    await waitFor("its namespaces to go", async () => (await left()).length === 0);
  },
);

test("a bundle has each role's log and tables, and no key", async () => {
  const file = join(folder, "bundle.tar.gz");
  assert.deepEqual((await aeroctl.json("bundle", `--file=${file}`)).missing, []);
  const names = await run(["tar", "--list", "--file", file]);
  const expected = [
    "doctor.txt",
    "aeroleases.yaml",
    "c1-n3/nftables.txt",
    "operator.*/log.txt",
    "operator.*/metrics.txt",
    "relay.*/routes.json",
    "server.*/metrics.txt",
  ];
  for (const name of expected) assert.match(names, new RegExp(name));
  const all = await run(["tar", "--extract", "--to-stdout", "--file", file]);
  assert.ok(all.includes(b.prefixes[0]));
  const secrets = Object.values((await cluster.get("secret", "aerolink-link-keys", IN_NAMESPACE)).data);
  assert.ok(secrets.length > 0 && !secrets.some((it) => all.includes(it)) && !all.includes("PRIVATE KEY"));
});

test("the map shows the link's AERO nodes and a live path in a browser", async (t) => {
  await becomeDirect(a, b.address(6));
  const file = join(folder, "map.html");
  await cluster.aeroctl(["map", `--file=${file}`]);
  const { page, complaints } = await openPage(t, file);
  const counts = await Promise.all(
    ["client", "server", "relay"].map((role) => page.locator(`.node.${role}`).count()),
  );
  assert.deepEqual(counts, [3, 2, 2]);
  assert.ok(
    (await page.locator("path.direct.up title").allTextContents()).some((it) =>
      /Node c1-n[23] to Node c1-n[23]/.test(it),
    ),
  );
  assert.deepEqual(complaints, []);
});

test("one who may read resources but not enter pods gets the status, and one line from the rest", async () => {
  const user = `system:serviceaccount:${space.name}:default`;
  const rule = [
    "--verb=get,list",
    "--resource=pods,nodes,aerolinks,aeroclients,aeroprefixes,aeropeers,aerotunnels,aeroleases",
  ];
  await cluster.kubectl(["create", "clusterrole", space.name, ...rule]);
  await cluster.kubectl([
    "create",
    "clusterrolebinding",
    space.name,
    `--clusterrole=${space.name}`,
    `--user=${user}`,
  ]);
  after(() => cluster.kubectl(["delete", "clusterrole,clusterrolebinding", space.name]));
  const config = parse(readFileSync(cluster.kubeconfig, "utf8"));
  config.users[0].user = { token: (await space.kubectl(["create", "token", "default"])).trim() };
  const kubeconfig = join(folder, "reader.conf");
  writeFileSync(kubeconfig, JSON.stringify(config));
  const reader = aeroctlOn({ kubeconfig });
  await waitFor("the right to read", async () => (await reader.text("status")).code === 0);
  const { code, stdout, stderr } = await reader.text("path", "a", "b", space.flag);
  assert.deepEqual([code, stdout], [1, ""]);
  assert.match(stderr, /^aeroctl: .* cannot \w+ resource "pods\/exec" .*\n$/);
});

test("helm test passes, and removes its pods", async () => {
  assert.match(
    await cluster.helm(["test", RELEASE, IN_NAMESPACE, "--timeout=3m"]),
    /aerolink-test\n(.*\n){2}Phase: +Succeeded/,
  );
  const selector = "--selector=app.kubernetes.io/component in (test,test-echo)";
  await waitFor(
    "its pods to go",
    async () => (await cluster.list("pods,services", IN_NAMESPACE, selector)).length === 0,
  );
});
