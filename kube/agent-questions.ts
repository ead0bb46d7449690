/**
 * An agent's inspection socket answers these questions, beside those that every role answers. Fields are only
 * ever added.
 */

export interface AgentQuestions {
  /** By the rules that the node has in its kernel. `source` or `destination` must be a pod of the node. */
  policy: {
    question: { direction: "ingress" | "egress"; source: string; destination: string };
    answer: PolicyVerdict;
  };
}

export interface PolicyVerdict {
  /** The NetworkPolicies that isolate the pod in that direction. With none, everything passes. */
  readonly policies: readonly string[];
  /** What they allow between the two addresses. */
  readonly allowed: readonly AllowedService[];
  /** Why nothing passes, though the policies say otherwise. */
  readonly fault?: string;
}

/** What is unset matches anything. */
export interface AllowedService {
  readonly protocol?: number;
  readonly ports?: readonly (readonly [first: number, last: number])[];
}
