/**
 * What NetworkPolicies cost one agent in a cluster of many namespaces. All pods but the agent's own are only
 * objects in the API, each with a lease, on nodes that do not exist.
 */

import { AERO_LEASES, NAMESPACES, PODS, type Pod, SERVICE_ACCOUNTS } from "../../api/kinds.ts";
import { leaseName } from "../../api/names.ts";
import { NETWORK_POLICIES, type NetworkPolicy, type Peer } from "../../api/upstream/network-policy.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isAlreadyExists } from "../../kube/client/errors.ts";
import { formatPrefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { inParallel, pause, waitFor } from "../../process/wait.ts";
import type { Figure } from "../bench/case.ts";
import { TOOLS_IMAGE } from "../images/lab-images.ts";
import type { Metrics } from "../probes/metrics.ts";
import { step } from "../support/progress.ts";
import { PODS_PER_NODE } from "./crowd.ts";

/** The agent that is measured. */
export interface Subject {
  readonly node: string;
  /** Resolves once this pod of the node has its network. */
  attached(pod: Pod): Promise<unknown>;
  residentMib(): number;
  metrics(): Promise<Metrics>;
}

export interface TenantSize {
  readonly namespaces: number;
  readonly podsPerNamespace: number;
  /** The agent's own, each in a namespace of its own. */
  readonly localPods: number;
  /** Before each reading of memory, for V8 to give back what a burst of work took. */
  readonly restMs: number;
}

const CALLS_AT_ONCE = 16;
const TRIALS = 10;
const PATIENCE = { timeoutMs: 120_000, intervalMs: 20 };
const TIERS = ["web", "api", "db", "batch"] as const;
/** No Server has this link, so none routes its leases. */
const LEASES = { link: "tenants", range: parsePrefix("fd7e::/32") };

const nameOf = (index: number): string => `tenant-${index}`;
const tier = (name: string): Peer => ({ podSelector: { matchLabels: { tier: name } } });

export async function measureTenants(api: ApiClient, subject: Subject, size: TenantSize): Promise<Figure[]> {
  const namespaces = Array.from({ length: size.namespaces }, (_, index) => nameOf(index));
  // The first two are those that every namespace's policies name.
  const own = namespaces.slice(-size.localPods);
  const pods = size.namespaces * size.podsPerNamespace;
  await step(`Creating ${pods} pods`, () => populate(api, namespaces, size.podsPerNamespace));
  await step(`Starting ${own.length} real pods`, () =>
    inParallel(own, CALLS_AT_ONCE, async (namespace) => {
      await subject.attached(await createPod(api, namespace, "real", subject.node, "api"));
    }),
  );

  let applied = 0;
  const untilApplied = (count: number): Promise<boolean> => {
    applied += count;
    const check = async (): Promise<boolean> => {
      const metrics = await subject.metrics();
      return (
        metrics.sum("aerolink_policy_applied_policies") === applied &&
        metrics.sum("aerolink_policy_in_sync") === 1
      );
    };
    return waitFor(`${applied} policies to be in force`, check, PATIENCE);
  };
  const memory = (when: string): Promise<number> =>
    step(`Watching the agent ${when}`, () => pause(size.restMs).then(() => subject.residentMib()));
  const protect = (some: readonly string[]): Promise<void> =>
    inParallel(some, CALLS_AT_ONCE, async (namespace) => {
      for (const [name, spec] of Object.entries(POLICIES))
        await api.create(NETWORK_POLICIES, { metadata: { namespace, name }, spec });
    });

  const baseline = { name: "no policy", samples: [await memory("with no policy")] };
  await protect(namespaces.slice(0, -size.localPods));
  const elsewhere = await memory("with policies for other nodes' pods");
  await protect(own);
  await untilApplied(own.length * Object.keys(POLICIES).length);
  const everywhere = await memory("with policies in every namespace");

  const delays: number[] = [];
  for (const [trial, namespace] of own.slice(0, TRIALS).entries()) {
    // Its peers are new to the agent, which has to list their namespace, pods and leases.
    const from = [{ ...tier("batch"), namespaceSelector: named(nameOf(2 + trial)) }];
    const began = performance.now();
    await api.create(NETWORK_POLICIES, {
      metadata: { namespace, name: "trial" },
      spec: { ingress: [{ from }] },
    });
    await untilApplied(1);
    delays.push((performance.now() - began) / 1000);
  }

  const at = `at ${pods} pods in ${size.namespaces} namespaces`;
  const ofMemory = { unit: "MiB", baseline, target: "≤ 1.15" };
  return [
    { name: `Agent memory with policies for other nodes' pods, ${at}`, samples: [elsewhere], ...ofMemory },
    { name: `Agent memory with policies in every namespace, ${at}`, samples: [everywhere], ...ofMemory },
    { name: `From a new policy to its rules, ${at}`, unit: "s", samples: delays, target: "≤ 1" },
  ];
}

function named(namespace: string): Peer["namespaceSelector"] {
  return { matchLabels: { "kubernetes.io/metadata.name": namespace } };
}

/** A default deny, and allows within the namespace, to a DNS service and from a monitor. */
const POLICIES: Readonly<Record<string, Partial<NetworkPolicy["spec"]>>> = {
  deny: { policyTypes: ["Ingress", "Egress"] },
  api: { ...tier("api"), ingress: [{ from: [tier("web")] }], egress: [{ to: [tier("db")] }] },
  dns: {
    egress: [{ to: [{ namespaceSelector: named(nameOf(0)) }], ports: [{ protocol: "UDP", port: 53 }] }],
  },
  monitor: {
    ingress: [{ from: [{ ...tier("web"), namespaceSelector: named(nameOf(1)) }], ports: [{ port: 9090 }] }],
  },
};

async function populate(
  api: ApiClient,
  namespaces: readonly string[],
  podsPerNamespace: number,
): Promise<void> {
  await inParallel(namespaces, CALLS_AT_ONCE, async (name) => {
    await api.create(NAMESPACES, { metadata: { name } });
    await api
      .create(SERVICE_ACCOUNTS, { metadata: { namespace: name, name: "default" } })
      .catch((error: unknown) => {
        if (!isAlreadyExists(error)) throw error;
      });
  });
  // Neighboring prefixes go to different namespaces, so that no two merge into one range of a rule.
  const indexes = Array.from({ length: namespaces.length * podsPerNamespace }, (_, index) => index);
  await inParallel(indexes, CALLS_AT_ONCE, async (index) => {
    const [namespace, seat] = [nameOf(index % namespaces.length), Math.floor(index / namespaces.length)];
    const client = `virtual-${Math.floor(index / PODS_PER_NODE)}`;
    const { name, uid } = (
      await createPod(api, namespace, `pod-${index}`, client, TIERS[seat % TIERS.length])
    ).metadata;
    const prefix = { address: LEASES.range.address + (BigInt(index) << 64n), length: 64 };
    const holder = uid.replaceAll("-", "");
    await api.create(AERO_LEASES, {
      metadata: { name: leaseName(prefix) },
      spec: {
        link: LEASES.link,
        prefix: formatPrefix(prefix),
        client,
        holder,
        generation: 1,
        pod: { namespace, name, uid },
      },
    });
  });
}

function createPod(
  api: ApiClient,
  namespace: string,
  name: string,
  nodeName: string,
  tier = "",
): Promise<Pod> {
  return api.create(PODS, {
    metadata: { namespace, name, labels: { tier, "app.kubernetes.io/name": `${namespace}-${tier}` } },
    spec: {
      nodeName,
      automountServiceAccountToken: false,
      containers: [
        {
          name: "tools",
          image: TOOLS_IMAGE,
          imagePullPolicy: "Never",
          ports: [{ name: "http", containerPort: 80 }],
        },
      ],
    },
  });
}
