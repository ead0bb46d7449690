/**
 * Services across clusters, on a real API server with the chart's RBAC. The test plays the peers: it writes their
 * documents as a Relay would, under the name of an AeroPeer that never connects. Each test has its own Service.
 */
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { AERO_DOCUMENTS, AERO_LINKS, CRDS, NAMESPACES, PODS } from "../../../../api/kinds.ts";
import {
  ENDPOINT_SLICES,
  SERVICE_EXPORTS,
  SERVICE_IMPORTS,
  SERVICES,
} from "../../../../api/upstream/multicluster.ts";
import { findCondition } from "../../../../kube/resources/conditions.ts";
import { documentName } from "../../../../kube/resources/peering.ts";
import { Installation, NAMESPACE, type OperatorProcess } from "../../../support/cluster/installation.ts";
import { PeerClusters } from "../../../support/cluster/peer-clusters.ts";
import { eventually } from "../../../support/eventually.ts";
import { endpoint, offer } from "../../../support/fixtures/offers.ts";

const HTTP = { name: "http", protocol: "TCP", port: 80 };
const IMPORTS_CRD = "serviceimports.multicluster.x-k8s.io";

let site: Installation;
let operator: OperatorProcess;
let peers: PeerClusters;
before(async () => {
  site = await Installation.start(
    ["--set=defaultLink.ipv6.cidr=fd00:a::/40,defaultLink.spec.clusterName=home"],
    "10.96.0.0/16,fd00:96::/112",
  );
  await site.addNode("n1", "192.0.2.1");
  operator = await site.startOperator();
  peers = await PeerClusters.start(site, { east: ["fd00:e00::/40"], west: ["fd00:f00::/40", "10.9.0.0/16"] });
  await eventually(async () =>
    assert.equal((await site.api.get(AERO_LINKS, "default")).status.prefixes.length, 2),
  );
  await eventually(() => site.api.list(SERVICE_EXPORTS));
});
after(async () => {
  await peers?.stop();
  await site.stop();
});

const ref = (name, namespace = "default") => ({ name, namespace });
const slicesOf = (name, namespace = "default") =>
  site.api.list(ENDPOINT_SLICES, {
    namespace,
    labelSelector: `multicluster.kubernetes.io/service-name=${name}`,
  });
const publishedOf = (name) =>
  site.api.get(AERO_DOCUMENTS, documentName("default", "services", `default/${name}`));

/** Waits for the ready addresses of an import, each as `cluster address`. */
function hasEndpoints(name, wanted, namespace?) {
  return eventually(async () => {
    const found = (await slicesOf(name, namespace)).flatMap(({ metadata, endpoints }) =>
      endpoints
        .filter(({ conditions }) => conditions.ready)
        .map(
          ({ addresses }) => `${metadata.labels["multicluster.kubernetes.io/source-cluster"]} ${addresses}`,
        ),
    );
    assert.deepEqual(found.sort(), wanted);
  });
}

/** An ordinary IPv4 Service with one pod, and its slice as Kubernetes would write it. */
async function exportService(name, number, spec = {}) {
  const pod = await site.addPod(name, "n1");
  const podIPs = [{ ip: `10.244.0.${number}` }, { ip: `fd00:a:0:${number}::1` }];
  await site.api.patch(PODS, pod, { status: { podIP: podIPs[0].ip, podIPs } }, "status");
  await site.api.create(SERVICES, { metadata: ref(name), spec: { ports: [HTTP], ...spec } });
  await site.api.create(ENDPOINT_SLICES, {
    metadata: { ...ref(name), labels: { "kubernetes.io/service-name": name } },
    addressType: "IPv4",
    ports: [{ ...HTTP, port: 8080 }],
    endpoints: [{ addresses: [podIPs[0].ip], nodeName: "n1", targetRef: { kind: "Pod", ...pod } }],
  });
  await site.api.create(SERVICE_EXPORTS, { metadata: ref(name) });
}

test("an export says why it is not valid", async () => {
  await site.api.create(SERVICE_EXPORTS, { metadata: ref("alias") });
  await site.reaches(SERVICE_EXPORTS, ref("alias"), "NoService", /no Service alias/, "Valid");
  await site.api.create(SERVICES, {
    metadata: ref("alias"),
    spec: { type: "ExternalName", externalName: "a.test" },
  });
  await site.reaches(SERVICE_EXPORTS, ref("alias"), "InvalidServiceType", /ExternalName/, "Valid");
  assert.equal(await publishedOf("alias"), undefined);
});

test("an IPv4 Service is offered with its pods' IPv6 addresses, and moves to IPv6 for a peer that has only that", async () => {
  await exportService("web", 5);
  await hasEndpoints("web", ["home 10.244.0.5"]);
  const { groups } = JSON.parse((await publishedOf("web")).spec.content);
  assert.deepEqual(groups[0].endpoints[0].addresses, ["10.244.0.5", "fd00:a:0:5::1"]);

  await peers.publish("east", "default/web", offer({ endpoints: [endpoint("10.244.0.5", "fd00:e00::7")] }));
  await hasEndpoints("web", ["east fd00:e00::7", "home fd00:a:0:5::1"]);
  const { spec, status } = await site.reaches(SERVICE_IMPORTS, ref("web"), "Ready", /from east, home$/);
  await site.reaches(SERVICE_EXPORTS, ref("web"), "NoConflicts", /east, home/, "Conflict");
  assert.deepEqual([spec.type, spec.ipFamilies, spec.ports], ["ClusterSetIP", ["IPv6"], [HTTP]]);
  assert.deepEqual(status.clusters, [{ cluster: "east" }, { cluster: "home" }]);

  const [slice] = await slicesOf("web");
  const service = await site.api.get(SERVICES, ref(slice.metadata.labels["kubernetes.io/service-name"]));
  assert.deepEqual(spec.ips, [service.spec.clusterIP]);
  assert.deepEqual(slice.ports, [{ ...HTTP, port: 8080 }]);
});

test("endpoints follow readiness and the peer's health, and the address stays", async () => {
  const { ips } = (await site.api.get(SERVICE_IMPORTS, ref("web"))).spec;
  await site.api.patch(ENDPOINT_SLICES, ref("web"), {
    endpoints: [
      { ...(await site.api.get(ENDPOINT_SLICES, ref("web"))).endpoints[0], conditions: { ready: false } },
    ],
  });
  await hasEndpoints("web", ["east fd00:e00::7"]);
  assert.equal(JSON.parse((await publishedOf("web")).spec.content).groups[0].endpoints[0].ready, false);

  await peers.setReachable("east", false);
  await hasEndpoints("web", []);
  await site.reaches(SERVICE_IMPORTS, ref("web"), "Ready", /east cannot be reached/);
  await peers.setReachable("east", true);
  await hasEndpoints("web", ["east fd00:e00::7"]);
  assert.deepEqual((await site.api.get(SERVICE_IMPORTS, ref("web"))).spec.ips, ips);
});

test("a new clusterName reaches the import, whose address and slices stay", async () => {
  const state = async () => [
    (await site.api.get(SERVICE_IMPORTS, ref("web"))).spec.ips,
    (await slicesOf("web")).map(({ metadata }) => metadata.uid),
  ];
  await exportService("named", 99);
  await hasEndpoints("named", ["home 10.244.0.99"]);
  const before = await state();
  for (const clusterName of ["renamed", "home"]) {
    await site.api.patch(AERO_LINKS, "default", { spec: { clusterName } });
    await hasEndpoints("named", [`${clusterName} 10.244.0.99`]);
    await site.reaches(SERVICE_IMPORTS, ref("web"), "Ready", new RegExp(`from east, ${clusterName}$`));
    await site.reaches(SERVICE_IMPORTS, ref("named"), "Ready", new RegExp(`from ${clusterName}$`));
    assert.deepEqual(await state(), before);
  }
});

test("what is deleted or edited comes back, and at rest nothing is written", async () => {
  const [slice] = (await slicesOf("web")).filter(({ endpoints }) => endpoints[0].conditions.ready);
  await site.api.patch(ENDPOINT_SLICES, slice.metadata, { endpoints: [{ addresses: ["fd00:bad::1"] }] });
  await hasEndpoints("web", ["east fd00:e00::7"]);
  const service = ref(slice.metadata.labels["kubernetes.io/service-name"]);
  await site.api.delete(SERVICES, service);
  await eventually(async () => {
    const { clusterIP } = (await site.api.get(SERVICES, service)).spec;
    assert.deepEqual((await site.reaches(SERVICE_IMPORTS, ref("web"), "Ready")).spec.ips, [clusterIP]);
  });

  const writes = () =>
    site.server.writesOf(NAMESPACE, "aerolink-operator").filter((each) => /web|services-/.test(each));
  await sleep(500);
  const before = writes().length;
  await site.api.patch(SERVICE_EXPORTS, ref("web"), { metadata: { labels: { touched: "yes" } } });
  await sleep(1000);
  assert.deepEqual(writes().slice(before), []);
});

test("the import goes with the last export", async () => {
  await site.api.delete(SERVICE_EXPORTS, ref("web"));
  await eventually(async () => assert.equal(await publishedOf("web"), undefined));
  await peers.withdraw("east", "default/web");
  await site.goes(SERVICE_IMPORTS, ref("web"));
  await hasEndpoints("web", []);
  const labelSelector = "multicluster.kubernetes.io/service-name=web";
  await eventually(async () => assert.deepEqual(await site.api.list(SERVICES, { labelSelector }), []));
});

test("the oldest export settles a conflict, and the ports are united", async () => {
  await exportService("api", 6, { clusterIP: "None" });
  await site.reaches(SERVICE_IMPORTS, ref("api"), "Ready");
  const ports = [{ name: "", protocol: "TCP", port: 81 }];
  const older = offer({
    ports,
    affinitySeconds: 60,
    labels: { tier: "gold" },
    endpoints: [endpoint("10.9.0.1")],
  });
  await peers.publish("west", "default/api", older);
  const reasons = "PortConflict,TypeConflict,SessionAffinityConflict,LabelsConflict";
  await site.reaches(SERVICE_EXPORTS, ref("api"), reasons, /^west, whose export is the oldest/, "Conflict");
  const { spec, metadata } = await site.reaches(SERVICE_IMPORTS, ref("api"), "Ready", /west, home/);
  assert.deepEqual(
    [spec.type, spec.sessionAffinity, metadata.labels.tier],
    ["ClusterSetIP", "ClientIP", "gold"],
  );
  assert.deepEqual(spec.ports, [...ports, HTTP]);
  await hasEndpoints("api", ["home 10.244.0.6", "west 10.9.0.1"]);

  await peers.withdraw("west", "default/api");
  await eventually(async () => {
    const { spec, metadata } = await site.api.get(SERVICE_IMPORTS, ref("api"));
    assert.deepEqual([spec.type, spec.ips, metadata.labels.tier], ["Headless", undefined, undefined]);
  });
});

test("a peer's addresses outside its ranges, and a malformed export, are ignored and counted", async () => {
  const endpoints = ["fd00:e00::1", "fd00:a:0:5::1", "fd00:f00::1", "::1", "::ffff:192.0.2.1"].map((each) =>
    endpoint(each),
  );
  await peers.publish("east", "default/odd", offer({ endpoints }));
  await peers.publish("west", "default/odd", offer({ ports: [{ ...HTTP, name: "Not A Name" }] }));
  await peers.publish("west", "../odd", offer());
  const { status } = await site.reaches(
    SERVICE_IMPORTS,
    ref("odd"),
    "Ready",
    /export of west is ignored: offer\/ports/,
  );
  assert.match(
    findCondition({ status }, "Ready").message,
    /addresses of east outside its accepted ranges are ignored: 3/,
  );
  await hasEndpoints("odd", ["east fd00:e00::1"]);
  const metrics = await (await operator.get("/metrics")).text();
  assert.match(metrics, /service_exports_refused_total{reason="malformed"} [1-9]/);
  assert.match(metrics, /service_exports_refused_total{reason="foreign_address"} [1-9]/);
});

test("an import waits for its namespace, and another controller's is left alone", async () => {
  const theirs = await site.api.create(SERVICE_IMPORTS, {
    metadata: ref("theirs"),
    spec: { type: "Headless", ports: [] },
  });
  const content = offer({ endpoints: [endpoint("fd00:e00::2")] });
  await peers.publish("east", "default/theirs", content);
  await peers.publish("east", "later/db", content);
  await site.api.create(NAMESPACES, { metadata: { name: "later" } });
  await hasEndpoints("db", ["east fd00:e00::2"], "later");
  await eventually(() => assert.match(operator.output(), /left another controller's ServiceImport/));
  assert.deepEqual(await site.api.get(SERVICE_IMPORTS, ref("theirs")), theirs);
});

test("a cluster's own, older CRD is left as it is, and imports work with it", async () => {
  const { spec } = await site.api.get(CRDS, IMPORTS_CRD);
  for (const { schema } of spec.versions) {
    delete schema.openAPIV3Schema.properties.spec.properties.ipFamilies;
    delete schema.openAPIV3Schema.properties.status.properties.conditions;
  }
  const { metadata } = await site.api.patch(CRDS, IMPORTS_CRD, { spec });
  await peers.publish("east", "default/old", offer({ endpoints: [endpoint("fd00:e00::3")] }));
  await hasEndpoints("old", ["east fd00:e00::3"]);
  await eventually(async () =>
    assert.equal((await site.api.get(SERVICE_IMPORTS, ref("old"))).spec.ips.length, 1),
  );
  assert.equal((await site.api.get(CRDS, IMPORTS_CRD)).metadata.generation, metadata.generation);
});
