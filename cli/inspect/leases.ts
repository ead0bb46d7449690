/** `aeroctl leases` lists the AeroLeases, which say which pod, node or host holds each prefix. */

import type { Command } from "commander";
import { AERO_LEASES, type AeroLease } from "../../api/kinds.ts";
import { RESERVE_NAMESPACE } from "../../api/names.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { hostNameOf } from "../../kube/settings/hosts.ts";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { printList } from "../output.ts";
import { holderOf, leaseCovering } from "./cluster/holders.ts";
import {
  byName,
  type InspectOptions,
  inspectCommand,
  linkNamed,
  withInstallation,
} from "./cluster/installation.ts";

interface Options extends InspectOptions {
  readonly allNamespaces?: boolean;
  readonly link?: string;
  readonly node?: string;
  readonly reserved?: boolean;
}

export function leasesCommand(): Command {
  return inspectCommand("leases", "only the leases of this namespace's pods and claims")
    .description("list who holds which prefix")
    .argument("[address]", "only the lease that covers this address, in any namespace")
    .option("-A, --all-namespaces", "those of every namespace, and of nodes and hosts")
    .option("--link <name>", "only this AeroLink")
    .option("--node <name>", "only those on this node, in any namespace")
    .option("--reserved", "list those that nodes keep for their next pods, in place of those in use")
    .action((text: string | undefined, options: Options) => {
      const address = text === undefined ? undefined : parseAddress(text);
      return withInstallation(options, async (installation) => {
        const [{ api }, { link, node }] = [installation, options];
        if (link) linkNamed(installation, link);
        if (node && !installation.clients.some(({ spec }) => spec.node === node))
          throw new Error(`no node ${JSON.stringify(node)} is on any link`);
        const isEverywhere =
          options.allNamespaces || options.reserved || (!options.namespace && (node || text));
        const namespace = isEverywhere ? undefined : installation.namespace;
        const terms = [link && `spec.link=${link}`, node && `spec.client=${node}`].flatMap((it) => it || []);
        const leases =
          address === undefined
            ? await listLeases(api, terms, options.reserved ? RESERVE_NAMESPACE : namespace)
            : [(await leaseCovering(api, address)) ?? []].flat();
        const rows = leases
          .filter(({ spec }) => (link ?? spec.link) === spec.link && (node ?? spec.client) === spec.client)
          .filter(({ spec }) => text || isReserved(spec) === Boolean(options.reserved))
          .filter(({ spec }) => !namespace || (spec.pod ?? spec.claim)?.namespace === namespace)
          .map(({ spec, metadata }) => ({
            prefix: spec.prefix,
            link: spec.link,
            holder: holderOf(spec),
            node: (!hostNameOf(spec.client) && spec.client) || undefined,
            claim: spec.claim?.name,
            generation: spec.generation,
            since: metadata.creationTimestamp,
          }))
          .sort((a, b) => byName(`${a.holder} ${a.prefix}`, `${b.holder} ${b.prefix}`));
        if (text && rows.length === 0) throw new Error(`no lease covers ${text}`);
        printList(
          options,
          rows,
          [
            ["HOLDER", (it) => it.holder],
            ["PREFIX", (it) => it.prefix],
            ["LINK", (it) => it.link],
            ["NODE", (it) => it.node],
            ["CLAIM", (it) => it.claim, "wide"],
            ["GENERATION", (it) => it.generation, "wide"],
            ["SINCE", (it) => it.since, "wide"],
          ],
          namespace ? `No leases found in namespace ${namespace}; -A shows all.` : "No leases found.",
        );
      });
    });
}

/** The API server cannot select by a claim's namespace, so all leases that have no pod come with a namespace's own. */
async function listLeases(
  api: ApiClient,
  terms: readonly string[],
  namespace?: string,
): Promise<AeroLease[]> {
  const selections = namespace
    ? [namespace, ""].map((it) => [...terms, `spec.pod.namespace=${it}`])
    : [terms];
  const lists = selections.map((selection) => api.list(AERO_LEASES, { fieldSelector: selection.join() }));
  return (await Promise.all(lists)).flat();
}
