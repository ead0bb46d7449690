/** An AeroClaim reserves prefixes for a workload, so that its addresses follow it from pod to pod. */
import Type from "typebox";
import {
  bounded,
  CIDR_RULES,
  conditions,
  immutable,
  MAX_CIDR_LENGTH,
  observedGeneration,
  ownLink,
  READY_COLUMNS,
  type Resource,
  type Rule,
  reportedCidrs,
  rules,
  type Shape,
} from "../fields/common.ts";
import { identity } from "../fields/peer-description.ts";
import { MAX_HANDOVER_FLOWS, MAX_PAST_PODS } from "../limits.ts";

export const MAX_CLAIM_PEERS = 16;

function clusterName(description: string): Type.TString {
  return Type.String({ description, maxLength: 253, pattern: "^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$" });
}

function generation(description: string): Type.TInteger {
  return Type.Integer({ description, format: "int64", minimum: 0, maximum: 2 ** 32 - 1 });
}

function length(family: string, maximum: number): Type.TOptional<Type.TInteger> {
  const description = `The length of the ${family} prefix to allocate. Unset: the AeroPrefix's own. Cannot be changed.`;
  return bounded(description, 1, maximum);
}

/** A rule on an optional field itself would not notice that it is added or removed. */
function fixed(field: string): Rule {
  const [now, before] = [`self.${field}`, `oldSelf.${field}`];
  const rule = `has(${now}) ? has(${before}) && ${now} == ${before} : !has(${before})`;
  return { ...immutable(field), rule, fieldPath: `.${field}` };
}

const ClaimedCidr = Type.String({
  maxLength: MAX_CIDR_LENGTH,
  ...rules(...CIDR_RULES, {
    rule: "!isCIDR(self) || cidr(self).prefixLength() <= 64",
    message: "an IPv6 prefix must be /64 or shorter",
  }),
});

const Spec = Type.Object(
  {
    link: ownLink("The AeroLink that the prefixes are on."),
    prefixes: Type.Array(ClaimedCidr, {
      description:
        "The very prefixes to hold, at most one of each family. Empty: allocate one of each, or with home, take all that the home grants. Cannot be changed.",
      default: [],
      maxItems: 2,
      ...rules(immutable("prefixes"), {
        rule: "size(self) < 2 || self[0].contains(':') != self[1].contains(':')",
        message: "a claim holds at most one prefix of each family",
      }),
    }),
    prefixLength: length("IPv6", 64),
    ipv4PrefixLength: length("IPv4", 32),
    peers: Type.Optional(
      Type.Array(clusterName("An AeroPeer's name, or the name of a cluster behind one."), {
        description:
          "The peered clusters that the claim may move to. Removing one takes the prefixes away from it.",
        maxItems: MAX_CLAIM_PEERS,
        "x-kubernetes-list-type": "set",
      }),
    ),
    home: Type.Optional(
      clusterName(
        "The peered cluster that the prefixes come from. Its claim of the same namespace and name must list this cluster in peers. Cannot be changed.",
      ),
    ),
  },
  {
    description: "Which prefixes to hold, and where they may go.",
    ...rules(
      ...["prefixLength", "ipv4PrefixLength", "home"].map(fixed),
      {
        rule: "!(has(self.prefixLength) || has(self.ipv4PrefixLength)) || (size(self.prefixes) == 0 && !has(self.home))",
        message: "a length is for allocating, so it goes with neither prefixes nor home",
      },
      {
        rule: "!has(self.home) || !has(self.peers)",
        message: "only the home cluster's claim can list peers",
        fieldPath: ".peers",
      },
    ),
  },
);

const Holder = Type.Object(
  {
    pod: Type.String({ description: "The pod's name.", maxLength: 253 }),
    uid: Type.String({ description: "The pod's UID.", maxLength: 128 }),
    node: Type.String({ description: "The pod's node.", maxLength: 253 }),
    id: Type.String({ description: "Identifies the pod's interface.", maxLength: 32 }),
  },
  { description: "The pod of this cluster that has the prefixes now." },
);

const Handover = Type.Object(
  {
    node: Type.String({ description: "The node that asks.", maxLength: 253 }),
    pod: Type.String({ description: "Its pod that is about to take the claim.", maxLength: 253 }),
    flows: Type.Optional(
      Type.String({
        description: "The answer of the holder's node: its conntrack entries, in the agents' own format.",
        maxLength: 80 * MAX_HANDOVER_FLOWS,
      }),
    ),
  },
  {
    description:
      "Set by agents for a moment before a move, to pass the workload's connections to its next node.",
  },
);

const Remote = Type.Object(
  {
    cluster: Type.String({ description: "That cluster's name.", maxLength: 253 }),
    generation: generation("The generation of the move that took the prefixes there."),
    held: Type.Boolean({ description: "Whether a pod is known to have them still." }),
  },
  { description: "The latest move that another cluster has reported, if it is later than any in this one." },
);

const Status = Type.Object(
  {
    observedGeneration,
    prefixes: reportedCidrs("The prefixes that a pod gets by naming the claim.", 2),
    holder: Type.Optional(Holder),
    handover: Type.Optional(Handover),
    generation: Type.Optional(
      generation("The generation of the latest move to a pod of this cluster. The higher one wins."),
    ),
    pastPods: Type.Optional(
      Type.Array(Type.String({ maxLength: 128 }), {
        description:
          "The UIDs of the last pods that have lost the claim to another. They cannot take it back.",
        maxItems: MAX_PAST_PODS,
      }),
    ),
    lastPod: Type.Optional(
      Type.String({ description: "The UID of the pod that took the claim last.", maxLength: 128 }),
    ),
    remote: Type.Optional(Remote),
    namedClusters: Type.Optional(
      Type.Array(
        Type.Object({
          name: clusterName("As the spec has it."),
          identity: identity("The identity of that cluster's link."),
        }),
        {
          description:
            "The clusters that the spec names by their own clusterName. A name goes on meaning that cluster after it has taken another.",
          maxItems: MAX_CLAIM_PEERS,
        },
      ),
    ),
    conditions: conditions("Ready is true while a pod can take the claim."),
  },
  { description: "The prefixes, which the operator writes, and who has them, which Servers write." },
);

export type AeroClaim = Resource<typeof Spec, typeof Status>;

export const aeroClaim: Shape = {
  namespaced: true,
  description:
    "Prefixes that outlive a pod and follow its workload. The newest pod of the namespace that names the claim in the annotation aerolink.dev/claim has them.",
  spec: Spec,
  status: Status,
  columns: [
    { name: "Link", type: "string", jsonPath: ".spec.link", priority: 1 },
    { name: "Prefixes", type: "string", jsonPath: ".status.prefixes" },
    { name: "Pod", type: "string", jsonPath: ".status.holder.pod" },
    { name: "Node", type: "string", jsonPath: ".status.holder.node" },
    { name: "Moved-To", type: "string", jsonPath: ".status.remote.cluster" },
    ...READY_COLUMNS,
  ],
  selectable: [".spec.link", ".status.holder.node"],
};
