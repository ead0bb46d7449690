/** `aeroctl dns` prints the DNS records by which hosts find a link's Servers and routers. */
import { Command } from "commander";
import { AERO_TUNNELS, type AeroTunnel } from "../../api/kinds.ts";
import { DEFAULT_LINK } from "../../api/names.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { ApiError } from "../../kube/client/errors.ts";
import type { ConnectOptions } from "../../kube/kubeconfig/kubeconfig.ts";
import { linkSettings } from "../../kube/settings/settings.ts";
import { linkDomainName, linkRecords } from "../../link/host/discovery.ts";
import { ROUTER_LIST_LABELS } from "../../link/wire/encap/vet.ts";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { clusterOptions, requireLink, withCluster } from "../connect.ts";
import { words } from "../options.ts";

interface Options extends ConnectOptions {
  readonly link: string;
  readonly address?: readonly string[];
}

export function dnsCommand(): Command {
  return clusterOptions(new Command("dns"))
    .description("print the DNS records by which hosts find a link")
    .argument("<domain>", "the domain in which the link is linkupnetworks.DOMAIN")
    .option("--link <name>", "the AeroLink", DEFAULT_LINK)
    .option(
      "--address <address...>",
      "the Servers' addresses as hosts see them (default: the link's own list)",
      words,
    )
    .action(printRecords);
}

async function printRecords(domain: string, options: Options): Promise<void> {
  linkDomainName(domain);
  const given = options.address?.map(parseAddress);
  const [link, tunnels] = await withCluster(options, (api) =>
    Promise.all([requireLink(api, options.link), listTunnels(api, options.link)]),
  );
  const settings = linkSettings(link);
  const servers =
    given ??
    settings?.servers.flatMap((it) => it.publicEndpoints?.map(({ address }) => address) ?? it.addresses) ??
    [];
  if (!settings || servers.length === 0) throw new Error(`AeroLink ${options.link} has no Server yet`);
  console.log(
    [...linkRecords(domain, servers, settings.servicePrefixes), ...routerRecords(domain, tunnels)].join("\n"),
  );
}

/** None for a user who may not list them: the link's own records are of use without them. */
function listTunnels(api: ApiClient, link: string): Promise<AeroTunnel[]> {
  return api.list(AERO_TUNNELS, { fieldSelector: `spec.link=${link}` }).catch((error: unknown) => {
    if (error instanceof ApiError && error.code === 403) return [];
    throw error;
  });
}

/** The lists of routers for ISATAP and VET hosts: draft-templin-intarea-vet-24 §4.2.2. */
function routerRecords(domain: string, tunnels: readonly AeroTunnel[]): string[] {
  const records = tunnels
    .filter(({ spec }) => spec.hosts)
    .flatMap(({ spec, status }) => {
      const name = linkDomainName(
        domain,
        ROUTER_LIST_LABELS[spec.encapsulation.type === "seal" ? "vet" : "isatap"],
      );
      return Object.values(status?.relays ?? {}).flatMap(({ address }) =>
        address ? `${name}. IN A ${address}` : [],
      );
    });
  return [...new Set(records)].sort();
}
