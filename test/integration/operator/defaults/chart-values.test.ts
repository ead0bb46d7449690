/** Changes of the chart's `defaultLink` values. Each test starts where the last ended. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { AERO_LINKS, AERO_PREFIXES, EVENTS } from "../../../../api/kinds.ts";
import { ApiClient } from "../../../../kube/client/client.ts";
import { inCluster } from "../../../../kube/client/connection.ts";
import { RECORD_ANNOTATION } from "../../../../operator/defaults/chart-record.ts";
import { OPERATOR } from "../../../../operator/reconcile/ownership.ts";
import { Installation, type OperatorProcess } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";

let site: Installation;
let operator: OperatorProcess | undefined;
before(async () => {
  site = await Installation.start();
  await site.addNode("n1", "192.0.2.1");
});
after(() => site.stop());

async function stopOperator() {
  operator?.child.kill("SIGTERM");
  await operator?.exited;
}

/** Resolves with Helm's warnings. */
async function upgrade(...values) {
  const flags = values.map((it) => `--set=defaultLink.${it}`);
  const [notes] = await Promise.all([site.helmInstall(flags), stopOperator()]);
  operator = await site.startOperator();
  return notes.match(/defaultLink\S+ will not be applied.*/g) ?? [];
}

const says = (reason, message) => site.reaches(AERO_LINKS, "default", reason, message, "ChartValuesApplied");
const specOf = async (name) => (await site.api.get(AERO_PREFIXES, name))?.spec;

test("a link of the last release takes the values of its unedited fields, and keeps all else", async () => {
  const old = new ApiClient(inCluster(site.server.env), { manager: OPERATOR });
  const stored = { mtu: 1500, encapsulation: { type: "aero" } };
  const spec = { ...stored, probeIntervalMs: 900, routeOptimization: "server" };
  await old.create(AERO_LINKS, { metadata: { name: "default" }, spec });
  await old.patch(AERO_LINKS, "default", { status: { port: 8060, identity: "ab".repeat(16) } }, "status");
  await old.create(AERO_PREFIXES, { metadata: { name: "default-ipv4" }, spec: { cidr: "10.244.0.0/16" } });
  old.close();
  // An edit back to the default is an edit.
  await site.api.patch(AERO_LINKS, "default", { spec: { routeOptimization: "direct" } });

  await upgrade("spec.mtu=1400", "spec.routeOptimization=server", "ipv4.delegationLength=30");
  const link = await says(
    "NotApplied",
    /spec\.routeOptimization .* edited\. .*default-ipv6 has been deleted/,
  );
  assert.deepEqual(
    [link.spec.mtu, link.spec.probeIntervalMs, link.spec.routeOptimization],
    [1400, 900, "direct"],
  );
  assert.deepEqual(link.status.defaults, { mtu: 1500, encapsulation: "aero" });
  assert.equal(link.spec.encapsulation.type, "aero");
  assert.equal((await specOf("default-ipv4")).delegationLength, 30);
  assert.equal(await specOf("default-ipv6"), undefined);
});

test("a changed or removed value takes effect, and one that cannot says why", async () => {
  await site.addLease("default", "10.244.0.9/32", "n1", await site.addPod("web", "n1"));
  const warnings = await upgrade(
    "spec.mtu=1300",
    "spec.servers.replicas=3",
    "spec.protocol=omni",
    "ipv4.cidr=10.50.0.0/16",
    "ipv6.enabled=false",
  );
  assert.deepEqual(warnings, [
    'defaultLink.spec.protocol will not be applied: that field of AeroLink default cannot be changed from "aero".',
    "defaultLink.ipv4.cidr will not be applied while any pod has an address in 10.244.0.0/16.",
  ]);
  const { spec } = await says(
    "NotApplied",
    /^defaultLink\.spec\.protocol is not applied: .*has pods in 10\.244\.0\.0\/16/,
  );
  assert.deepEqual([spec.mtu, spec.servers.replicas, spec.protocol], [1300, 3, "aero"]);
  assert.deepEqual(await specOf("default-ipv4"), { link: "default", cidr: "10.244.0.0/16" });
});

test("an edit outlasts a change of its value, with a warning until the two agree", async () => {
  await site.api.patch(AERO_LINKS, "default", { spec: { mtu: 9000 } });
  assert.deepEqual(await upgrade("spec.mtu=1400", "ipv6.cidr=fd00:1::/48"), [
    "defaultLink.spec.mtu will not be applied: that field of AeroLink default has been edited, to 9000.",
  ]);
  const { spec } = await says("NotApplied", /^defaultLink\.spec\.mtu is not applied, .* has been edited\.$/);
  assert.deepEqual([spec.mtu, spec.servers.replicas], [9000, 2]);
  assert.equal((await specOf("default-ipv6")).cidr, "fd00:1::/48");
  await eventually(async () =>
    assert.ok(
      (await site.api.list(EVENTS)).some(({ message }) => message.startsWith("defaultLink.spec.mtu")),
    ),
  );
  await site.api.patch(AERO_LINKS, "default", { spec: { mtu: 1400 } });
  await says("Applied");
});

test("Helm names an edited nested field, takes no default for an edit, and refuses a value out of range", async () => {
  const values = ["spec.mtu=1400", "ipv6.cidr=fd00:1::/48", "spec.underlays[0].name=a"];
  assert.deepEqual(await upgrade(...values, "spec.underlays[0].interface=eth0"), []);
  await eventually(async () =>
    assert.ok((await says("Applied")).metadata.annotations[RECORD_ANNOTATION].includes("eth0")),
  );
  await site.api.patch(AERO_LINKS, "default", { spec: { relays: { replicas: 1 } } });
  const flags = [
    ...values,
    "spec.underlays[0].interface=eth1",
    "spec.relays.replicas=3",
    "spec.servers.replicas=3",
  ];
  const dryRun = (...more) =>
    site.helmInstall(["--dry-run=server", ...[...flags, ...more].map((it) => `--set=defaultLink.${it}`)]);
  assert.deepEqual((await dryRun()).match(/\S+(?= will not be applied)/g), [
    "defaultLink.spec.relays.replicas",
  ]);
  await assert.rejects(dryRun("spec.mtu=100"), /mtu/);
});

test("a range that has no pods is replaced, and a family that is turned off goes", async () => {
  await upgrade("spec.mtu=1400", "ipv6.cidr=fd00:2::/48", "ipv4.enabled=false");
  await eventually(async () => assert.equal((await specOf("default-ipv6"))?.cidr, "fd00:2::/48"));
  await says("Applied");
  assert.ok((await site.api.get(AERO_PREFIXES, "default-ipv4")).metadata.deletionTimestamp);
});

test("a restored link keeps what the new install's values leave out, and gets no range back", async () => {
  await stopOperator();
  const { metadata, spec } = await site.api.get(AERO_LINKS, "default");
  for (const [kind, name] of [
    [AERO_LINKS, "default"],
    [AERO_PREFIXES, "default-ipv4"],
  ]) {
    await site.api.patch(kind, name, { metadata: { finalizers: null } });
    await site.api.delete(kind, name);
  }
  await site.api.create(AERO_LINKS, {
    metadata: { name: "default", annotations: metadata.annotations },
    spec,
  });
  await upgrade("spec.clusterName=again");
  await eventually(async () => {
    const link = await says("Applied");
    assert.ok(link.metadata.annotations["aerolink.dev/chart-values"].includes(link.metadata.uid));
    assert.deepEqual([link.spec.mtu, link.spec.clusterName], [1400, "again"]);
  });
  assert.deepEqual(
    (await site.api.list(AERO_PREFIXES)).map((it) => it.spec.cidr),
    ["fd00:2::/48"],
  );
});
