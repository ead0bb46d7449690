/** This is NetworkPolicy v1 in its JSON form. The client library's type renames `from`, so it cannot be used. */

import type { LabelSelector } from "../fields/common.ts";
import { kind } from "../kinds.ts";
import type { ApiObject } from "../object.ts";

export interface Peer {
  readonly ipBlock?: { readonly cidr: string; readonly except?: readonly string[] };
  readonly podSelector?: LabelSelector;
  readonly namespaceSelector?: LabelSelector;
}

export interface Port {
  readonly protocol?: string;
  readonly port?: number | string;
  readonly endPort?: number;
}

export interface NetworkPolicy extends ApiObject {
  readonly spec: {
    readonly podSelector?: LabelSelector;
    /** The API server fills it in. */
    readonly policyTypes: readonly ("Ingress" | "Egress")[];
    readonly ingress?: readonly { readonly from?: readonly Peer[]; readonly ports?: readonly Port[] }[];
    readonly egress?: readonly { readonly to?: readonly Peer[]; readonly ports?: readonly Port[] }[];
  };
}

export const NETWORK_POLICIES = kind<NetworkPolicy>(
  "networking.k8s.io/v1",
  "NetworkPolicy",
  "networkpolicies",
);
