/**
 * These are the questions that the tools take, and their answers. `aeroctl` may be of another release than the
 * image, so fields are only ever added.
 */

import type { EncapsulationSpec } from "../../api/fields/encapsulation.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";

export interface ToolQuestions {
  /** `prefixes` are the pods' ranges. */
  node: { question: { prefixes: readonly string[] }; answer: NodeFacts };
  /** For people: the node's interfaces, routes and rules, by the name of a file to put each in. */
  network: { question: object; answer: Record<string, string> };
  /** Needs a privileged container. It changes nothing outside namespaces of its own. */
  kernel: { question: object; answer: KernelLack[] };
  "kernel-here": { question: object; answer: KernelLack[] };
  /** Answers once, with the ports that it could not have, and then echoes until it is stopped. */
  listen: { question: { udp?: readonly number[]; tcp?: readonly number[] }; answer: TakenPort[] };
  /** One answer for each target. With `orFail`, any that fails is also an error. */
  reach: { question: { targets: readonly Target[]; patienceMs: number; orFail?: boolean }; answer: Reach };
  /** Answers "listening" first, and then until it is stopped. */
  capture: { question: CaptureQuestion; answer: CaptureAnswer };
}

export interface NodeFacts {
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly kernel: string;
  readonly interfaces: readonly { name: string; mtu: number; addresses: readonly string[] }[];
  /** Of the main table, less the default routes and Aerolink's own. */
  readonly routes: readonly { prefix: string; device: string }[];
  /** In the runtime's order. */
  readonly cniConfigs: readonly string[];
  /** The one that the runtime would use in place of Aerolink's. */
  readonly foreignConfig?: string;
  /** Chains that drop what none of their rules accepts, such as `inet filter input`. */
  readonly closedChains: Readonly<Record<"input" | "forward", readonly string[]>>;
  /** Unset if kube-proxy's settings cannot be read. */
  readonly proxy?: Verdict;
}

export interface KernelLack {
  readonly feature: string;
  readonly error: string;
}

export interface TakenPort {
  readonly protocol: "udp" | "tcp";
  readonly port: number;
}

export interface Target {
  /** "dns" looks `host` up. */
  readonly protocol: "udp" | "tcp" | "dns";
  readonly host: string;
  readonly port: number;
  /** To send and to get back. */
  readonly bytes?: number;
}

export type Reach = { readonly index: number } & (
  | { readonly ok: true; readonly milliseconds: number; readonly seenAs?: string }
  | { readonly ok: false; readonly error: string }
);

export interface CaptureQuestion {
  /** The first of the link's block. */
  readonly port: number;
  /** Set on an OMNI link: the Next Header of OAL in OAL. */
  readonly omniProtocol?: number;
  readonly encapsulation: EncapsulationSpec;
  /** The link's own, between which packets may cross with no tunnel. */
  readonly servicePrefixes?: readonly string[];
  /** Only packets from or to these. */
  readonly prefixes?: readonly string[];
  readonly withControl: boolean;
  /** Gives the outer packets, as they are. */
  readonly raw: boolean;
  readonly snapBytes: number;
}

export type CaptureAnswer = "listening" | { readonly lost: number } | Captured;

export interface Captured {
  readonly microseconds: number;
  readonly device: string;
  readonly direction: "in" | "out";
  /** The outer endpoints, and the format between them. */
  readonly from: string;
  readonly to: string;
  readonly format: string;
  /** An IP packet of this length, and its start in base64. */
  readonly length: number;
  readonly bytes: string;
}
