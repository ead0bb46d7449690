/** The parsers of text. One may refuse its input with an error of its own, but must not trip over it. */
import assert from "node:assert/strict";
import {
  claimOf,
  linkOf,
  servePrefixOf,
  trafficClassOf,
  wantsOf,
} from "../../cni/agent/cluster/annotations.ts";
import { judgeProxy, parseProxyConfig } from "../../cni/agent/cluster/kube-proxy.ts";
import { parseAlias } from "../../cni/agent/pods/veth-alias.ts";
import { formatAllocation, parseAllocation } from "../../cni/agent/state/allocation.ts";
import { decodeJson, parseConfig } from "../../cni/plugin/config.ts";
import { attachmentOf, podOf } from "../../cni/plugin/environment.ts";
import { CLAIMS_TOPIC, reportOf } from "../../kube/resources/claim-reports.ts";
import { formatToken, parseToken } from "../../kube/settings/peer-token.ts";
import { linkDomainName, parseServerName } from "../../link/host/discovery.ts";
import { parseProfileAnswer } from "../../link/host/profile.ts";
import { parseStaticLink } from "../../link/host/static-link.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { formatAddress, formatPrefix, parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { parseOffer } from "../../operator/services/offer.ts";
import { parseMessage } from "../../relay/peering/connection/messages.ts";
import { CNI_CONFIG, IDENTITY, KEY, STATIC_LINK, TOKEN } from "../support/fixtures/samples.ts";

/** Nothing if it is refused. Node.js's own errors have a code of this form. */
export function attempt(parse, ...inputs) {
  try {
    return parse(...inputs);
  } catch (error) {
    for (let cause = error; cause; cause = cause.cause) {
      if (cause instanceof TypeError || /^ERR_/.test(cause.code) || !cause.message) throw error;
    }
    return undefined;
  }
}

const target = (seeds, check) => ({
  seeds: seeds.map((seed) => (typeof seed === "string" ? seed : JSON.stringify(seed))),
  check: (bytes) => check(bytes.toString()),
});
const refusing = (seeds, ...parsers) => target(seeds, (text) => parsers.map((parse) => attempt(parse, text)));
const roundTrip = (seeds, parse, format) =>
  target(seeds, (text) => {
    const value = attempt(parse, text);
    if (value !== undefined) assert.deepEqual(parse(format(value)), value);
  });

const PREFIXES = ["10.244.0.0/16", "fd00:aa::/40"];
const PUBLIC_KEYS = [KEY.publicKey.text];
const SANDBOX = { container: "c0ffee", ifname: "eth0", network: "aerolink", addedAt: 1 };
const ALLOCATION = {
  holder: { id: IDENTITY },
  link: "default",
  delegations: [{ prefix: parsePrefix("10.244.0.9/32"), generation: 1 }],
};
const ORIGIN = { identity: IDENTITY, name: "east" };
const PROFILE = {
  ...{
    link: "default",
    identity: IDENTITY,
    name: "laptop",
    wants: [{ family: 6, length: 64 }],
    staticPrefixes: [],
  },
  ...{
    server: 1,
    servers: [{ id: 1, addresses: ["192.0.2.1"] }],
    serverPort: 8060,
    clientPort: 8061,
    mtu: 1500,
  },
  ...{
    routeOptimization: "direct",
    probeIntervalMs: 500,
    serversPerClient: 2,
    fastPath: true,
    encryption: "none",
  },
  ...{
    authentication: "required",
    publicKeys: PUBLIC_KEYS,
    revoked: [],
    servicePrefixes: PREFIXES,
    peerPrefixes: [],
  },
};
const DESCRIPTION = {
  ...{ ...ORIGIN, publicKeys: PUBLIC_KEYS, port: 8060, encryption: "none", prefixes: PREFIXES, revoked: [] },
  ...{ relays: [{ id: 3, node: "n1", addresses: ["192.0.2.1"] }], acceptedPrefixes: PREFIXES },
  beyond: [{ ...ORIGIN, prefixes: PREFIXES, hubs: [IDENTITY] }],
};
const ENDPOINT = { addresses: ["10.244.0.9"], ready: true, serving: true, terminating: false };
const OFFER = {
  ...{
    since: 1,
    type: "ClusterSetIP",
    families: [4],
    internalTrafficPolicy: "Cluster",
    labels: { app: "web" },
  },
  ...{ annotations: {}, ports: [{ name: "http", protocol: "TCP", port: 80 }] },
  groups: [{ targets: [{ name: "http", port: 8080 }], endpoints: [ENDPOINT] }],
};
const REPORT = {
  namespace: "shop",
  name: "vm",
  home: IDENTITY,
  prefixes: ["10.244.0.9/32"],
  generation: 1,
  held: true,
};
const ANNOTATIONS = [
  "link",
  "claim",
  "claim-template",
  "prefix-length",
  "ipv4-prefix-length",
  "serve-prefix",
  "traffic-class",
];

function readAnnotations(text) {
  for (const key of ANNOTATIONS) {
    const annotations = { [`aerolink.dev/${key}`]: text };
    for (const read of [linkOf, wantsOf, servePrefixOf, trafficClassOf]) attempt(read, annotations);
    attempt(claimOf, "web-0", annotations);
  }
}

export const TEXT_TARGETS = {
  address: roundTrip(
    ["192.0.2.1", "2001:DB8::1", "::ffff:1.2.3.4", "::1.2.3.4"],
    parseAddress,
    formatAddress,
  ),
  prefix: roundTrip([...PREFIXES, "::/0"], parsePrefix, formatPrefix),
  "public-key": roundTrip(PUBLIC_KEYS, PublicKey.parse, (key) => key.text),
  "state-file": roundTrip([formatAllocation(ALLOCATION)], parseAllocation, formatAllocation),
  token: roundTrip(
    [TOKEN],
    (text) => parseToken(`aero1.${Buffer.from(text).toString("base64url")}`),
    (token) => {
      assert.deepEqual(parseToken(formatToken(token)), token);
      return JSON.stringify(token);
    },
  ),
  "veth-alias": target([SANDBOX], parseAlias),
  annotations: target(["default", "56", "true", "AF41"], readAnnotations),
  "cni-config": refusing([CNI_CONFIG], (text) => parseConfig(decodeJson(Buffer.from(text)))),
  "cni-environment": refusing(
    ["K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web;K8S_POD_UID=1", "eth0"],
    (text) => podOf({ CNI_ARGS: text }),
    (text) => attachmentOf({ CNI_CONTAINERID: text, CNI_IFNAME: text }),
  ),
  "kube-proxy": target(
    [
      { mode: "", iptables: { masqueradeAll: false, masqueradeBit: 14 } },
      { Linux: { MasqueradeAll: true } },
    ].map((config) => ({ "kubeproxy.config.k8s.io": config })),
    (text) => judgeProxy(parseProxyConfig(text)),
  ),
  "server-name": refusing(["servers.example.com.", "2001:db8::1"], parseServerName, linkDomainName),
  "static-link": refusing([STATIC_LINK], (text) => parseStaticLink(text, KEY.publicKey)),
  "host-profile": refusing([{ profile: PROFILE }, { refused: "no" }], parseProfileAnswer),
  "peer-message": refusing(
    [
      { type: "hello", relay: 1, description: DESCRIPTION },
      { type: "document", origin: ORIGIN, topic: "claims", key: "shop/vm", content: "{}" },
    ],
    (text) => parseMessage(Buffer.from(text)),
  ),
  "service-offer": target([OFFER], parseOffer),
  "claim-report": target([REPORT], (content) =>
    reportOf({
      spec: { topic: CLAIMS_TOPIC, key: "shop/vm", content, origin: ORIGIN },
      status: { prefixes: PREFIXES },
    }),
  ),
};
