import { isDeepStrictEqual } from "node:util";
import { EARLIER_DEFAULTS, type LinkDefaults } from "../../../api/fields/link-defaults.ts";
import { AERO_LINKS, type AeroClient, type AeroLink } from "../../../api/kinds.ts";
import { clientName } from "../../../api/names.ts";
import type { MergePatch } from "../../../api/object.ts";
import { isReady, type Verdict } from "../../../kube/resources/conditions.ts";
import { defaultsOf } from "../../../kube/settings/link-defaults.ts";
import type { Controller } from "../../../process/controller.ts";
import { isSelected, isUnreachable } from "../../nodes/selection.ts";
import { isPodLease } from "../../prefixes/usage.ts";
import type { Context } from "../../reconcile/context.ts";
import { disown } from "../../reconcile/disown.ts";
import { storedRecord } from "../trust/record-store.ts";
import { fitMtu, judgeMtu } from "./mtu.ts";

const NEW_LINK: LinkDefaults = { encapsulation: "auto" };

/** Ours: after the first report, other agents get this long to start. One that never does delays the first pod. */
export const REPORT_GRACE_MS = 30_000;

/**
 * The Defaulter gives a link its own defaults, once, and writes them into its spec, as the API server does with a
 * Service's `clusterIP`. So a backup has them, and a manifest that leaves them out changes nothing.
 */
export class Defaulter {
  readonly #context: Context;
  readonly #controller: Controller;
  /** When each link that waits for its nodes had its first report, by uid. */
  readonly #firstReportAt = new Map<string, number>();

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    this.#controller = controller;
    context.cluster.links.onChange(({ type, object: { metadata, status } }) => {
      if (type === "deleted" || status?.defaults?.mtu) this.#firstReportAt.delete(metadata.uid);
    });
  }

  plan(link: AeroLink): LinkDefaults {
    const given = this.#given(link) ?? (this.#hasEarlierAgent() ? EARLIER_DEFAULTS : NEW_LINK);
    return given.mtu === undefined ? { ...given, mtu: this.#findMtu(link, given) } : given;
  }

  /** Returns the link as it then is. Fails if the link has changed since it was read. */
  async fill(link: AeroLink, defaults: LinkDefaults): Promise<AeroLink> {
    const { api } = this.#context;
    const { name, resourceVersion } = link.metadata;
    const spec: MergePatch<AeroLink["spec"]> = {};
    if (link.spec.mtu === undefined && defaults.mtu !== undefined) spec.mtu = defaults.mtu;
    if (link.spec.encapsulation.type === undefined) spec.encapsulation = { type: defaults.encapsulation };
    if (Object.keys(spec).length === 0) return link;
    const filled = await api.patch(AERO_LINKS, name, { metadata: { resourceVersion }, spec });
    return disown(api, AERO_LINKS, filled, { spec });
  }

  /** Only an MTU that came from the underlay is judged. Any other is the user's choice, or an earlier release's. */
  judge(link: AeroLink, defaults: LinkDefaults | undefined): Verdict | undefined {
    const { mtu } = link.spec;
    if (!mtu || mtu !== defaults?.mtu || isDeepStrictEqual(defaults, EARLIER_DEFAULTS)) return undefined;
    const fit = fitMtu(link.spec, this.#clientsOf(link));
    return fit && judgeMtu(mtu, fit);
  }

  #given(link: AeroLink): LinkDefaults | undefined {
    const { metadata, spec, status } = link;
    const record = storedRecord(this.#context, metadata.name);
    // A link that is created again is new, unless its pods still run or it comes from a backup, whose spec is whole.
    const continues =
      status !== undefined ||
      (spec.mtu !== undefined && spec.encapsulation.type !== undefined) ||
      this.#context.cluster.leasesByLink.get(metadata.name).some(isPodLease);
    const recorded = record && continues ? (record.defaults ?? EARLIER_DEFAULTS) : undefined;
    return status?.defaults ?? recorded ?? defaultsOf(link);
  }

  /** An agent of release 0.1.0 can run neither `auto` nor a link with no MTU. It reports conditions, but no uplinks. */
  #hasEarlierAgent(): boolean {
    const { clients, agentPodsByNode } = this.#context.cluster;
    return Map.groupBy(clients.values(), ({ spec }) => spec.node)
      .entries()
      .some(
        ([node, its]) =>
          node !== undefined &&
          agentPodsByNode.get(node).some(isReady) &&
          its.some(({ status }) => status?.conditions) &&
          !its.some(({ status }) => status?.uplinks ?? status?.encryption),
      );
  }

  #findMtu(link: AeroLink, { encapsulation: type }: LinkDefaults): number | undefined {
    const { name, uid } = link.metadata;
    const spec = { ...link.spec, encapsulation: { type, ...link.spec.encapsulation } };
    const fit = fitMtu(spec, this.#clientsOf(link));
    if (!fit || !this.#awaitsReports(link)) return fit?.mtu;
    const since = this.#firstReportAt.get(uid) ?? performance.now();
    this.#firstReportAt.set(uid, since);
    const leftMs = since + REPORT_GRACE_MS - performance.now();
    if (leftMs <= 0) return fit.mtu;
    this.#controller.wakeAfter(name, leftMs);
    return undefined;
  }

  #awaitsReports(link: AeroLink): boolean {
    const { nodes, clients, agentPodsByNode } = this.#context.cluster;
    return nodes
      .values()
      .filter((node) => isSelected(node, link) && !isUnreachable(node))
      .map(({ metadata }) => metadata.name)
      .filter((node) => agentPodsByNode.get(node).length > 0)
      .some((node) => !clients.get(clientName(node, link.metadata.name))?.status?.uplinks);
  }

  #clientsOf({ metadata }: AeroLink): AeroClient[] {
    return [...this.#context.cluster.clients.values().filter(({ spec }) => spec.link === metadata.name)];
  }
}
