/**
 * These functions read the bandwidth limits that a pod asks for, and check them against a chained `bandwidth`
 * plugin.
 */

import { refusal } from "../../protocol/methods.ts";
import { type Annotations, BANDWIDTH_ANNOTATIONS, invalid } from "../cluster/annotations.ts";
import { type PluginConfig, takesBandwidthAnnotations } from "../install/conflist.ts";

export interface Limits {
  /** Toward the pod, in bits a second. */
  readonly ingress?: number;
  readonly egress?: number;
}

/** What a chained plugin does to the pod's veth after our ADD: sets a limit of its own, or the annotation's. */
export type PluginIngress = "own" | "annotation" | undefined;

const QUANTITY = /^\+?(\d+\.?\d*|\.\d+)(?:[eE]([+-]?\d+)|([kMGTP])|([KMGTP])i|(m))?$/;
/** The kubelet's own bounds: 1k and 1P. */
const MIN_RATE = 1e3;
const MAX_RATE = 1e15;

/** Throws a `CallError` that names a bad annotation. */
export function limitsOf(annotations: Annotations): Limits {
  const [ingress, egress] = [BANDWIDTH_ANNOTATIONS.ingress, BANDWIDTH_ANNOTATIONS.egress].map((key) => {
    const text = annotations[key]?.trim();
    if (text === undefined) return undefined;
    const rate = parseQuantity(text);
    if (rate >= MIN_RATE && rate <= MAX_RATE) return rate;
    throw invalid(key, text, 'bits a second from 1k to 1P, such as "10M"');
  });
  return { ingress, egress };
}

export function pluginIngress(limits: Limits, chain: readonly PluginConfig[]): PluginIngress {
  if (chain.some(({ type, ingressRate }) => type === "bandwidth" && ingressRate)) return "own";
  return limits.ingress !== undefined && chain.some(takesBandwidthAnnotations) ? "annotation" : undefined;
}

/** Throws a `CallError` where a chained plugin would go on to fail the pod obscurely. */
export function requireWorkableChain(limits: Limits, chain: readonly PluginConfig[]): void {
  const refuse = (remedy: string): never => {
    const reason = "the bandwidth plugin cannot limit egress beside Aerolink's clsact qdisc";
    throw refusal(`${reason}: ${remedy}`);
  };
  if (chain.some(({ type, egressRate }) => type === "bandwidth" && egressRate))
    refuse(`remove its egressRate, and give pods the annotation ${BANDWIDTH_ANNOTATIONS.egress}`);
  if (limits.egress !== undefined && chain.some(takesBandwidthAnnotations))
    refuse(
      `remove it from the node's CNI configuration, and Aerolink applies ${BANDWIDTH_ANNOTATIONS.egress} itself`,
    );
}

/** Kubernetes' notation, as far as it can give a rate within the bounds. NaN for anything else. */
function parseQuantity(text: string): number {
  const [, digits, exponent = 0, decimal, binary, milli] = QUANTITY.exec(text) ?? [];
  const power = (suffix: string | undefined): number =>
    suffix ? "KMGTP".indexOf(suffix.toUpperCase()) + 1 : 0;
  const tens = Number(exponent) + 3 * power(decimal) - (milli ? 3 : 0);
  return Number(`${digits}e${tens}`) * 1024 ** power(binary);
}
