/** `aeroctl dns`. */
import { Command } from "commander";
import { DEFAULT_LINK } from "../api/names.ts";
import { linkSettings } from "../api/settings.ts";
import { linkDomainName, linkRecords } from "../link/host/discovery.ts";
import { parseAddress } from "../link/wire/address.ts";
import { type ClusterOptions, clusterOptions, requireLink, withCluster } from "./connect.ts";
import { words } from "./options.ts";

interface Options extends ClusterOptions {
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
  const settings = linkSettings(await withCluster(options, (api) => requireLink(api, options.link)));
  const servers =
    given ??
    settings?.servers.flatMap((it) => it.publicEndpoints?.map(({ address }) => address) ?? it.addresses) ??
    [];
  if (!settings || servers.length === 0) throw new Error(`AeroLink ${options.link} has no Server yet`);
  console.log(linkRecords(domain, servers, settings.servicePrefixes).join("\n"));
}
