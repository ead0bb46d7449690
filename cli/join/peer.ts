/** `aeroctl peer` joins two clusters: `invite` prints a token in one, and `accept` takes it in the other. */
import { randomBytes } from "node:crypto";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { Command } from "commander";
import { AERO_PEERS, type AeroLink, type AeroPeer } from "../../api/kinds.ts";
import { DEFAULT_LINK, linkPorts } from "../../api/names.ts";
import type { Draft } from "../../api/object.ts";
import { MAX_ENDPOINTS } from "../../api/resources/aero-peer.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isAlreadyExists } from "../../kube/client/errors.ts";
import type { ConnectOptions } from "../../kube/kubeconfig/kubeconfig.ts";
import { readyCondition, timestamp } from "../../kube/resources/conditions.ts";
import { clusterNameOf, FINAL_REFUSALS } from "../../kube/resources/peering.ts";
import {
  formatToken,
  issueTicket,
  keyOfToken,
  newSecret,
  parseToken,
  type Token,
} from "../../kube/settings/peer-token.ts";
import { formatEndpoint, parseAddress } from "../../link/wire/ip/address.ts";
import { interruption } from "../../process/interrupt.ts";
import { clusterOptions, requireLink, withCluster } from "../connect.ts";
import { duration, words } from "../options.ts";

interface CommonOptions extends ConnectOptions {
  readonly link: string;
  readonly acceptPrefix?: string[];
  readonly transit?: true;
  readonly multicast?: true;
  readonly allowUnencrypted?: true;
}

interface InviteOptions extends CommonOptions {
  readonly ttl: number;
  readonly endpoint?: string[];
}

interface AcceptOptions extends CommonOptions {
  readonly name?: string;
  readonly wait: boolean;
  readonly timeout: number;
}

const POLL_MS = 250;

export function peerCommand(): Command {
  const invite = withCommonOptions(new Command("invite"))
    .description("print a token with which one other cluster can join this one")
    .argument("[name]", "the name of the AeroPeer that stands for that cluster here")
    .addOption(duration("--ttl <duration>", "how long the token works", "1h"))
    .option(
      "--endpoint <host...>",
      "where that cluster reaches our Relays (default: their nodes' addresses)",
      words,
    )
    .action(printInvitation);
  const accept = withCommonOptions(new Command("accept"))
    .description("join the cluster that made a token")
    .argument("<token>", "the token, or - to read it from standard input")
    .option("--name <name>", "the name of the AeroPeer (default: the other cluster's)")
    .option("--no-wait", "do not wait until the clusters are joined")
    .addOption(duration("--timeout <duration>", "how long to wait", "90s"))
    .action(acceptInvitation);
  return new Command("peer").description("join clusters").addCommand(invite).addCommand(accept);
}

function withCommonOptions(command: Command): Command {
  return clusterOptions(command)
    .option("--link <name>", "the AeroLink", DEFAULT_LINK)
    .option(
      "--accept-prefix <cidr...>",
      "the ranges to accept from the other cluster (default: its own, as they are now)",
      words,
    )
    .option("--transit", "be a hub between it and the other peers that have this flag")
    .option("--multicast", "exchange pods' multicast with it, if it has this flag too")
    .option("--allow-unencrypted", "peer though the link has no encryption");
}

async function printInvitation(name: string | undefined, options: InviteOptions): Promise<void> {
  await withCluster(options, async (api) => {
    const link = await requireLink(api, options.link);
    const token: Token = {
      ...introduce(link, options),
      endpoints: options.endpoint ?? relayEndpoints(link),
      expires: Math.ceil(Date.now() / 1000) + options.ttl,
      secret: newSecret(),
    };
    if (token.endpoints.length > MAX_ENDPOINTS)
      throw new RangeError(`give at most ${MAX_ENDPOINTS} endpoints`);
    const invitation = { publicKey: keyOfToken(token).publicKey.text, expires: expiryOf(token) };
    const { metadata } = await createPeer(api, name ?? `peer-${randomBytes(3).toString("hex")}`, options, {
      invitation,
    });
    console.error(
      `AeroPeer ${metadata.name} is waiting. Before ${invitation.expires}, give this token to \`aeroctl peer accept\` in the other cluster:`,
    );
    console.log(formatToken(token));
  });
}

async function acceptInvitation(given: string, options: AcceptOptions): Promise<void> {
  const token = parseToken(given === "-" ? await text(process.stdin) : given);
  if (token.expires * 1000 < Date.now()) throw new Error(`the token expired at ${expiryOf(token)}`);
  await withCluster(options, async (api) => {
    const own = introduce(await requireLink(api, options.link), options);
    if (own.identity === token.identity)
      throw new Error("this cluster made the token; choose the other with --context or --kubeconfig");
    if (own.encryption !== token.encryption)
      throw new Error(
        `this link has encryption: ${own.encryption} and that of ${token.name} has ${token.encryption}`,
      );
    const { endpoints, publicKeys, prefixes } = token;
    const spec = {
      endpoints,
      publicKeys,
      ticket: issueTicket(token, own.publicKeys),
      acceptPrefixes: prefixes,
    };
    const peer = await createPeer(api, options.name ?? token.name, options, spec);
    const outcome = options.wait ? await awaitJoin(api, peer, options.timeout) : "Created";
    console.log(`AeroPeer ${peer.metadata.name}: ${outcome}`);
  });
}

function introduce(
  link: AeroLink,
  { allowUnencrypted }: CommonOptions,
): Omit<Token, "endpoints" | "expires" | "secret"> {
  const { metadata, spec, status: { identity, publicKeys, prefixes = [], relays = [] } = {} } = link;
  const name = clusterNameOf(link);
  if (!identity || !name || !publicKeys || relays.length === 0)
    throw new Error(`AeroLink ${metadata.name} has no Relay yet`);
  if (spec.encryption === "none" && !allowUnencrypted) {
    throw new Error(
      `AeroLink ${metadata.name} has no encryption, so pods' traffic would cross between the clusters in the clear; set its spec.encryption to wireguard, or give --allow-unencrypted`,
    );
  }
  return { identity, name, publicKeys, prefixes, encryption: spec.encryption };
}

function relayEndpoints({ status }: AeroLink): string[] {
  const port = linkPorts(status?.port ?? 0).peering;
  return (status?.relays ?? [])
    .flatMap(({ addresses, publicAddresses = [] }) => [...publicAddresses, ...addresses])
    .slice(0, MAX_ENDPOINTS)
    .map((address) => formatEndpoint({ address: parseAddress(address), port }));
}

function expiryOf({ expires }: Token): string {
  return timestamp(new Date(expires * 1000));
}

async function createPeer(
  api: ApiClient,
  name: string,
  { link, transit, multicast, allowUnencrypted, acceptPrefix }: CommonOptions,
  own: Draft<AeroPeer>["spec"],
): Promise<AeroPeer> {
  const spec = {
    ...own,
    link,
    transit,
    multicast,
    allowUnencrypted,
    acceptPrefixes: acceptPrefix ?? own?.acceptPrefixes,
  };
  return api.create(AERO_PEERS, { metadata: { name }, spec }).catch((cause: unknown) => {
    if (!isAlreadyExists(cause)) throw cause;
    throw new Error(`AeroPeer ${name} exists already: delete it, or choose another name`, { cause });
  });
}

/** An AeroPeer whose token is turned down for good is deleted again. */
async function awaitJoin(
  api: ApiClient,
  { metadata: { name, uid } }: AeroPeer,
  seconds: number,
): Promise<string> {
  const deadline = performance.now() + seconds * 1000;
  for (;;) {
    const peer = await api.get(AERO_PEERS, name);
    if (peer?.metadata.uid !== uid) throw new Error(`AeroPeer ${name} has been deleted`);
    const { status, reason = "", message = "the operator has not looked at it" } = readyCondition(peer) ?? {};
    if (status === "True") return message;
    if (FINAL_REFUSALS.includes(reason)) {
      await api.delete(AERO_PEERS, name, { uid });
      throw new Error(message);
    }
    if (performance.now() > deadline)
      throw new Error(`AeroPeer ${name} is not Ready after ${seconds} s, and goes on trying: ${message}`);
    await sleep(POLL_MS, undefined, { signal: interruption() });
  }
}
