/** `aeroctl host` makes the key of a machine outside Kubernetes, and enrols that machine in a cluster. */
import { Command, Option } from "commander";
import { AERO_CLIENTS } from "../../api/kinds.ts";
import { DEFAULT_LINK, FIRST_PORT } from "../../api/names.ts";
import { ApiError } from "../../kube/client/errors.ts";
import type { ConnectOptions } from "../../kube/kubeconfig/kubeconfig.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { inField } from "../../link/wire/schema.ts";
import { clusterOptions, requireLink, withCluster } from "../connect.ts";
import { wholeNumber, words } from "../options.ts";
import { hostKey, stateOption } from "./join.ts";

interface EnrolOptions extends ConnectOptions {
  readonly link: string;
  readonly publicKey: string;
  readonly prefixLength?: number;
  readonly ipv4PrefixLength?: number;
  readonly prefix?: string[];
  readonly viaGateway?: true;
  readonly allowUnencrypted?: true;
}

export function hostCommand(): Command {
  const key = new Command("key")
    .description("print this machine's public key, which is made on first use")
    .addOption(stateOption())
    .action(async ({ stateDir }) => console.log((await hostKey(stateDir)).publicKey.text));
  const length = (flags: string, description: string): Option =>
    new Option(flags, description).argParser(wholeNumber);
  const enrol = clusterOptions(new Command("enrol"))
    .alias("enroll")
    .description("create a host's AeroClient, and print the command by which it joins")
    .argument("<name>", "the AeroClient's name")
    .requiredOption("--public-key <key>", "what `aeroctl host key` prints on the host")
    .option("--link <name>", "the AeroLink", DEFAULT_LINK)
    .addOption(length("--prefix-length <bits>", "the length of its IPv6 prefix"))
    .addOption(length("--ipv4-prefix-length <bits>", "the length of its IPv4 prefix"))
    .option("--prefix <cidr...>", "fixed prefixes, which it has with no DHCPv6", words)
    .option("--via-gateway", "keep all its traffic with the Servers, as its security gateways")
    .option("--allow-unencrypted", "let it join though the link has no encryption")
    .action(enrolHost);
  return new Command("host")
    .description("enrol machines outside Kubernetes")
    .addCommand(key)
    .addCommand(enrol);
}

async function enrolHost(name: string, options: EnrolOptions): Promise<void> {
  const { link, prefixLength, ipv4PrefixLength, prefix: prefixes, viaGateway, allowUnencrypted } = options;
  const publicKey = inField("--public-key", () => PublicKey.parse(options.publicKey)).text;
  const command = await withCluster(options, async (api) => {
    const resource = await requireLink(api, link);
    if (resource.spec.encryption === "none" && !allowUnencrypted) {
      throw new Error(
        `AeroLink ${link} has no encryption, so the host's traffic would cross the network in the clear; set its spec.encryption to wireguard, or give --allow-unencrypted`,
      );
    }
    const { port, publicKeys: [linkKey] = [], servers = [] } = resource.status ?? {};
    if (!linkKey || servers.length === 0) throw new Error(`AeroLink ${link} has no Server yet`);
    const spec = { link, publicKey, prefixLength, ipv4PrefixLength, prefixes, viaGateway, allowUnencrypted };
    await api.create(AERO_CLIENTS, { metadata: { name }, spec }).catch((cause: unknown) => {
      if (!(cause instanceof ApiError && cause.code === 409)) throw cause;
      throw new Error(`AeroClient ${name} exists already: edit or delete it`, { cause });
    });
    const addresses = servers.flatMap((server) => server.publicAddresses ?? server.addresses);
    return [
      "aeroctl join --link-key",
      linkKey,
      ...(port === FIRST_PORT ? [] : ["--port", port]),
      "--server",
      ...addresses,
    ];
  });
  console.log(command.join(" "));
}
