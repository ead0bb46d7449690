import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import {
  judgeProxy,
  parseProxyConfig,
  readProxyConfig,
} from "../../../../../cni/agent/cluster/kube-proxy.ts";
import { localFrontendsOf } from "../../../../../cni/agent/cluster/local-services.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";

const page = (config) => JSON.stringify({ "kubeproxy.config.k8s.io": config });
const versioned = {
  iptables: { masqueradeAll: true, masqueradeBit: 12 },
  nftables: { masqueradeAll: false, masqueradeBit: 13 },
};
const internal = {
  Linux: { MasqueradeAll: true },
  IPTables: { MasqueradeBit: 12 },
  NFTables: { MasqueradeBit: 13 },
};

test("both forms of kube-proxy's settings are read, for the mode in use", () => {
  for (const [config, masqueradeAll, masqueradeBit] of [
    [{ ...versioned, mode: "" }, true, 12],
    [{ ...versioned, mode: "ipvs" }, true, 12],
    [{ ...versioned, mode: "nftables" }, false, 13],
    [{ iptables: { masqueradeAll: false, masqueradeBit: null } }, false, 14],
    [{ ...internal, Mode: "ipvs" }, true, 12],
    [{ ...internal, Mode: "nftables" }, true, 13],
  ])
    assert.deepEqual(parseProxyConfig(page(config)), { masqueradeAll, masqueradeBit }, page(config));
});

test("settings of an unknown form are not taken for the defaults", () => {
  for (const config of [
    null,
    7,
    {},
    { linux: { masqueradeAll: true } },
    { iptables: { masqueradeAll: "no" } },
  ])
    assert.equal(parseProxyConfig(page(config)), undefined, page(config));
});

for (const [config, ok, reason, message] of [
  [{ masqueradeAll: false, masqueradeBit: 14 }, true, "PodsRecognized", /see the pod/],
  [{ masqueradeAll: false, masqueradeBit: 31 }, true, "PodsRecognized", /see the pod/],
  [undefined, true, "SettingsUnknown", /masqueradeAll is taken to be off/],
  [{ masqueradeAll: true, masqueradeBit: 14 }, false, "PodsMasqueraded", /masqueradeAll is on/],
  [{ masqueradeAll: false, masqueradeBit: 4 }, false, "MarkInUse", /masqueradeBit is 4/],
  [{ masqueradeAll: false, masqueradeBit: 5 }, false, "MarkInUse", /masqueradeBit is 5/],
]) {
  test(`${JSON.stringify(config)} is ${reason}`, () => {
    const verdict = judgeProxy(config);
    assert.deepEqual([verdict.ok, verdict.reason], [ok, reason]);
    assert.match(verdict.message, message);
  });
}

test("only kube-proxy's own kind of answer counts as its configuration", async () => {
  const pages = {
    "/other": "{}",
    "/text": "not found",
    "/huge": page({ ...internal, Mode: "x".repeat(1 << 20) }),
    "/good": page(internal),
  };
  const server = createServer((request, response) => response.end(pages[request.url])).listen(0, "127.0.0.1");
  await once(server, "listening");
  const urls = Object.keys(pages).map((path) => `http://127.0.0.1:${server.address().port}${path}`);
  const configs = await Promise.all([...urls.map((url) => [url]), urls].map((it) => readProxyConfig(it)));
  server.close();
  const good = { masqueradeAll: true, masqueradeBit: 12 };
  assert.deepEqual(configs, [undefined, undefined, undefined, good, good]);
});

test("a Service's frontends are the outside ports that kube-proxy serves under the policy Local", () => {
  const spec = {
    externalTrafficPolicy: "Local",
    externalIPs: ["2001:db8::1", "010.0.0.1"],
    loadBalancerSourceRanges: [" 10.1.2.3/8 ", "010.0.0.0/8", "10.0.0.0/33"],
    ports: [{ protocol: "UDP", port: 53, nodePort: 30053 }],
  };
  const ingress = [
    { ip: "192.0.2.1", ipMode: "VIP" },
    { ip: "192.0.2.2", ipMode: "Proxy" },
    { hostname: "a.test" },
  ];
  const status = { loadBalancer: { ingress } };
  assert.deepEqual(localFrontendsOf({ spec, status }), [
    { address: parseAddress("2001:db8::1"), protocol: "udp", port: 53 },
    {
      address: parseAddress("192.0.2.1"),
      protocol: "udp",
      port: 53,
      sourceRanges: [parsePrefix("10.0.0.0/8")],
    },
    { protocol: "udp", port: 30053 },
  ]);
  assert.deepEqual(localFrontendsOf({ spec: { ...spec, externalTrafficPolicy: "Cluster" }, status }), []);
});
