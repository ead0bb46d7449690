/** One installation from its first start to its removal. Each test starts where the last ended. */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { RELEASE, RELEASE_ANNOTATION } from "../../../api/crd/crd.ts";
import {
  AERO_CLAIMS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PREFIXES,
  CLUSTER_ROLE_BINDINGS,
  CRDS,
  DEPLOYMENTS,
  DISRUPTION_BUDGETS,
  LEASES,
  RBAC_ROLES,
  ROLE_BINDINGS,
  SECRETS,
  SERVICE_ACCOUNTS,
} from "../../../api/kinds.ts";
import { IN_USE_FINALIZER, MANAGED } from "../../../operator/reconcile/ownership.ts";
import { CHART, Installation, NAMESPACE, type OperatorProcess } from "../../support/cluster/installation.ts";
import { eventually } from "../../support/eventually.ts";

let site: Installation;
let leader: OperatorProcess;
let standby: OperatorProcess;
before(async () => {
  site = await Installation.start(["--skip-crds", "--set=defaultLink.ipv4.cidr=10.244.0.1/16"]);
  await site.addNode("n1", "192.0.2.1");
});
after(() => site.stop());

const ELECTION = { namespace: NAMESPACE, name: "aerolink-operator" };
const holder = async () => (await site.api.get(LEASES, ELECTION)).spec.holderIdentity;
const isReady = (operator) =>
  eventually(async () => assert.equal((await operator.get("/readyz")).status, 200));

async function stop(operator) {
  operator.child.kill("SIGTERM");
  assert.equal(await operator.exited, 0);
}

test("the operator installs missing CRDs, and its probe names a bad chart value", async () => {
  leader = await site.startOperator("a");
  await eventually(async () =>
    assert.match(await (await leader.get("/readyz")).text(), /10\.244\.0\.1\/16.*host bits/),
  );
  await stop(leader);
  await site.helmInstall(["--set=defaultLink.ipv4.cidr=10.244.0.0/16"]);
  leader = await site.startOperator("a");
  await site.reaches(AERO_PREFIXES, "default-ipv6", "Ready");
  await isReady(leader);
});

test("an older CRD is brought up to date, and a newer one is left alone", async () => {
  const relabel = async (name, release) => {
    const { spec } = await site.api.get(CRDS, name);
    const versions = [{ ...spec.versions[0], additionalPrinterColumns: [] }];
    await site.api.patch(CRDS, name, {
      metadata: { annotations: { [RELEASE_ANNOTATION]: release } },
      spec: { versions },
    });
    return spec;
  };
  await relabel("aeroclients.aerolink.dev", "99.0.0");
  const spec = await relabel("aeroleases.aerolink.dev", "0.0.1");
  await eventually(async () => {
    const crd = await site.api.get(CRDS, "aeroleases.aerolink.dev");
    assert.deepEqual([crd.metadata.annotations[RELEASE_ANNOTATION], crd.spec], [RELEASE, spec]);
    assert.match(leader.output(), /left a newer CRD/);
  });
  assert.equal(
    (await site.api.get(CRDS, "aeroclients.aerolink.dev")).spec.versions[0].additionalPrinterColumns,
    undefined,
  );
});

test("an API outage longer than the leader's Lease changes nothing, and work resumes after it", async () => {
  standby = await site.startOperator("b");
  await isReady(standby);
  const lease = await site.addLease("default", "10.244.0.9/32", "n1", await site.addPod("survivor", "n1"));
  await site.outage(() => sleep(16_000));
  await site.addPrefix("afterwards", "default", "10.5.0.0/16");
  await site.reaches(AERO_PREFIXES, "afterwards", "Ready");
  assert.deepEqual([await holder(), leader.child.exitCode, standby.child.exitCode], ["a", null, null]);
  assert.ok(await site.api.get(AERO_LEASES, lease));
});

test("a standby takes over from a frozen leader, which exits when it wakes; the user's edits and deletions stay", async () => {
  await site.api.patch(AERO_LINKS, "default", { spec: { mtu: 9000 } });
  await site.api.delete(AERO_PREFIXES, "default-ipv6");
  await site.goes(AERO_PREFIXES, "default-ipv6");
  const { identity } = (await site.api.get(AERO_LINKS, "default")).status;

  leader.child.kill("SIGSTOP");
  const stale = await site.addLease("default", "10.244.0.10/32", "n1", {
    namespace: "default",
    name: "gone",
    uid: "1",
  });
  await eventually(async () => assert.equal(await holder(), "b"), 60_000);
  leader.child.kill("SIGCONT");
  assert.equal(await leader.exited, 1);
  assert.match(leader.output(), /lost the leadership to b/);

  await site.goes(AERO_LEASES, stale);
  const link = await site.api.get(AERO_LINKS, "default");
  assert.deepEqual([link.spec.mtu, link.status.identity], [9000, identity]);
  assert.equal(await site.api.get(AERO_PREFIXES, "default-ipv6"), undefined);
});

test("a leader that is stopped hands its Lease back", async () => {
  await stop(standby);
  assert.equal(await holder(), "");
});

test("an uninstall leaves only the resources, and nothing holds up their deletion", async () => {
  // No kubelet would run the hook's pod, so its program is run here, under the hook's own RBAC.
  await site.server.helm(["uninstall", "aerolink", "-n", NAMESPACE, "--no-hooks"]);
  const hook = await site.server.helm([
    "template",
    "aerolink",
    CHART,
    "-n",
    NAMESPACE,
    "-s",
    "templates/uninstall.yaml",
  ]);
  await site.server.kubectl(["apply", "-f", "-"], hook);
  const metadata = { name: "held", namespace: "default", finalizers: [IN_USE_FINALIZER] };
  await site.api.create(AERO_CLAIMS, { metadata, spec: {} });
  const job = site.spawnOperator({
    ...(await site.server.envOf(NAMESPACE, "aerolink-uninstall")),
    AEROLINK_UNINSTALL: "true",
  });
  assert.equal(await job.exited, 0, job.output());

  for (const kind of [DEPLOYMENTS, DISRUPTION_BUDGETS]) assert.deepEqual(await site.api.list(kind), []);
  const kinds = [SECRETS, SERVICE_ACCOUNTS, RBAC_ROLES, ROLE_BINDINGS, CLUSTER_ROLE_BINDINGS];
  const left = await Promise.all(kinds.map((kind) => site.api.list(kind, { labelSelector: MANAGED })));
  assert.deepEqual(
    left.flat().map(({ metadata }) => metadata.name),
    ["aerolink-link-keys"],
  );
  assert.equal((await site.api.list(AERO_LEASES)).length, 1);
  await site.server.kubectl(["delete", "crd", "-l", "app.kubernetes.io/name=aerolink", "--timeout=30s"]);
  assert.deepEqual(await site.api.list(CRDS), []);
});
