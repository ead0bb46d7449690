/**
 * Two settings of kube-proxy matter to pods, and this file reads and judges them. The agent's rules make up for all
 * the others.
 */
import { once } from "node:events";
import { get } from "node:http";
import type { Verdict } from "../../../kube/resources/conditions.ts";
import { ADMITTED_MARK } from "../../../link/datapath/maps/marks.ts";
import { DETOUR_MARK } from "../host/routing/detour.ts";

export interface ProxyConfig {
  readonly masqueradeAll: boolean;
  readonly masqueradeBit: number;
}

export const PROXY_CONDITION = "KubeProxyCompatible";

/** kube-proxy's default `metricsBindAddress`, which is the second if its `bindAddress` is of IPv6. */
const CONFIG_URLS = ["http://127.0.0.1:10249/configz", "http://[::1]:10249/configz"];
const DEFAULT_MASQUERADE_BIT = 14;
const TIMEOUT_MS = 2_000;
const MAX_ANSWER_BYTES = 1 << 16;
const OUR_MARKS = ADMITTED_MARK | DETOUR_MARK;

/** Nothing if no kube-proxy answers: it may be starting, listen elsewhere, or not be in use. */
export async function readProxyConfig(
  urls: readonly string[] = CONFIG_URLS,
): Promise<ProxyConfig | undefined> {
  for (const url of urls) {
    const config = await download(url).then(parseProxyConfig, () => undefined);
    if (config) return config;
  }
  return undefined;
}

async function download(url: string): Promise<string> {
  const request = get(url, { agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) });
  try {
    const [response] = await once(request, "response");
    let body = Buffer.alloc(0);
    for await (const chunk of response) {
      body = Buffer.concat([body, chunk]);
      if (body.length > MAX_ANSWER_BYTES) throw new RangeError(`${url} is too long`);
    }
    return body.toString();
  } finally {
    request.destroy();
  }
}

/**
 * Reads an answer of `/configz`, which has two forms: a v1alpha1 KubeProxyConfiguration, or kube-proxy's
 * internal type, with Go's field names (kubernetes/kubernetes#137426). IPVS mode uses the iptables settings.
 */
export function parseProxyConfig(text: string): ProxyConfig | undefined {
  try {
    const { mode, nftables, iptables, Mode, NFTables, IPTables, Linux } =
      JSON.parse(text)["kubeproxy.config.k8s.io"];
    const versioned = mode === "nftables" ? nftables : iptables;
    const internal = Mode === "nftables" ? NFTables : IPTables;
    const masqueradeAll = versioned?.masqueradeAll ?? Linux?.MasqueradeAll;
    const masqueradeBit = versioned?.masqueradeBit ?? internal?.MasqueradeBit ?? DEFAULT_MASQUERADE_BIT;
    const isValid = typeof masqueradeAll === "boolean" && Number.isInteger(masqueradeBit);
    return isValid ? { masqueradeAll, masqueradeBit } : undefined;
  } catch {
    return undefined;
  }
}

export function judgeProxy(config: ProxyConfig | undefined): Verdict {
  const kept = "Backends and policies see the pod that calls a Service.";
  if (!config) {
    const message = `${kept} kube-proxy's settings cannot be read, so masqueradeAll is taken to be off.`;
    return { ok: true, reason: "SettingsUnknown", message };
  }
  if ((1 << config.masqueradeBit) & OUR_MARKS) {
    const cause = `kube-proxy's masqueradeBit is ${config.masqueradeBit}, which Aerolink uses too`;
    const message = `${cause}, so Service traffic can be lost. Set it to the default, ${DEFAULT_MASQUERADE_BIT}.`;
    return { ok: false, reason: "MarkInUse", message };
  }
  if (config.masqueradeAll) {
    const effect =
      "so it masquerades what pods send to Services, and backends and policies see the node instead";
    const message = `kube-proxy's masqueradeAll is on, ${effect}. Turn it off.`;
    return { ok: false, reason: "PodsMasqueraded", message };
  }
  return { ok: true, reason: "PodsRecognized", message: kept };
}
