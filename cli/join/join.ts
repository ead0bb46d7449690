/** `aeroctl join` runs a Client on this machine, which joins it to a link until the command is interrupted. */
import { readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { Command, Option } from "commander";
import { pino } from "pino";
import { Registry } from "prom-client";
import { FIRST_PORT, MAX_PORT } from "../../api/names.ts";
import { Dispatcher } from "../../link/datapath/dispatcher.ts";
import { linkDomainName, parseServerName } from "../../link/host/discovery.ts";
import { Host } from "../../link/host/host.ts";
import type { MembershipSource } from "../../link/host/membership.ts";
import { Pins } from "../../link/host/pins.ts";
import { ServerPoll } from "../../link/host/server-poll.ts";
import { parseStaticLink } from "../../link/host/static-link.ts";
import { ensureKey } from "../../link/trust/key-file.ts";
import { type PrivateKey, PublicKey } from "../../link/trust/keys.ts";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { SUGGESTED_ANYCAST } from "../../link/wire/omni/settings.ts";
import { inField } from "../../link/wire/schema.ts";
import { interruption } from "../../process/interrupt.ts";
import { serveMonitoring } from "../../process/monitoring.ts";
import { count, userFolder, words } from "../options.ts";

const STATE_FOLDER = "/var/lib/aerolink/host";
/** A released prefix rests for a minute, so a faster host would tie up many. */
const MIN_PREFIX_SECONDS = 10;

interface Options {
  readonly stateDir: string;
  readonly linkKey?: string;
  readonly server?: readonly string[];
  readonly domain?: string;
  readonly anycast?: string | true;
  readonly renumberEvery: number;
  readonly port: number;
  readonly static?: string;
  readonly metricsPort: number;
}

export function stateOption(): Option {
  return new Option("--state-dir <folder>", "where the host keeps its key").default(STATE_FOLDER);
}

/** It is made on first use. */
export function hostKey(stateDir: string): Promise<PrivateKey> {
  return ensureKey(join(resolve(userFolder(), stateDir), "key.pem"));
}

export function joinCommand(): Command {
  const staticLink = new Option("--static <file>", "join a link with no Server, as this file describes it");
  return new Command("join")
    .description("make this machine a Client of a link, until interrupted")
    .option("--link-key <key>", "the link's public key, from its status.publicKeys")
    .option("--server <address...>", "Servers, by address or DNS name", words)
    .option(
      "--domain <domain>",
      "find Servers at linkupnetworks.DOMAIN (default: the resolver's search list)",
    )
    .addOption(
      new Option(
        "--anycast [address]",
        `find the nearest Server of an OMNI link at its anycast address (default: ${SUGGESTED_ANYCAST})`,
      ).conflicts(["server", "domain"]),
    )
    .addOption(
      count(
        "--renumber-every <seconds>",
        "give up each leased prefix for a new one this often (0: never)",
        0,
      ),
    )
    .addOption(count("--port <number>", "the Servers' port", FIRST_PORT))
    .addOption(staticLink.conflicts(["linkKey", "server", "domain", "anycast", "renumberEvery", "port"]))
    .addOption(stateOption())
    .addOption(count("--metrics-port <number>", "serve /metrics and /readyz on 127.0.0.1 (0: do not)", 0))
    .action(run);
}

async function run(options: Options): Promise<void> {
  const { port, metricsPort } = options;
  if (port < 1 || port > MAX_PORT) throw new RangeError(`--port must be from 1 to ${MAX_PORT}`);
  if (metricsPort > MAX_PORT) throw new RangeError(`--metrics-port must be at most ${MAX_PORT}`);
  if (options.renumberEvery > 0 && options.renumberEvery < MIN_PREFIX_SECONDS)
    throw new RangeError(`--renumber-every must be 0, or at least ${MIN_PREFIX_SECONDS}`);
  if (process.geteuid?.() !== 0)
    throw new Error("joining a link needs root, for its device and eBPF programs");
  const key = await hostKey(options.stateDir);
  const source = options.static === undefined ? pollOf(options, key) : await readStatic(options.static, key);

  const registry = new Registry();
  const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "warn", base: null }, process.stderr);
  const host = new Host({
    source,
    key,
    dispatcher: Dispatcher.install(),
    registry,
    log,
    prefixLifetimeMs: options.renumberEvery * 1000 || undefined,
    report: console.log,
  });
  const whyNotReady = (): string | undefined => host.whyNotReady();
  const monitoring = metricsPort
    ? await serveMonitoring({ host: "127.0.0.1", port: metricsPort, registry, whyNotReady })
    : undefined;
  const ended = new AbortController();
  const signal = AbortSignal.any([ended.signal, interruption() ?? ended.signal]);
  try {
    await Promise.all([
      host.run(signal),
      source instanceof ServerPoll && source.run(signal, { log, registry }),
    ]);
  } finally {
    ended.abort();
    monitoring?.close().closeAllConnections();
  }
}

function pollOf(
  { linkKey, server = [], domain, anycast, port, stateDir }: Options,
  key: PrivateKey,
): ServerPoll {
  if (linkKey === undefined)
    throw new Error("give --link-key, which `aeroctl host enrol` prints, or --static");
  const pins = new Pins(
    resolve(userFolder(), stateDir),
    inField("--link-key", () => PublicKey.parse(linkKey)),
  );
  const names = [...server.map(parseServerName), ...(domain === undefined ? [] : [linkDomainName(domain)])];
  const address =
    anycast && inField("--anycast", () => parseAddress(anycast === true ? SUGGESTED_ANYCAST : anycast));
  return new ServerPoll({ names, anycast: address || undefined, port, key, pins });
}

async function readStatic(file: string, { publicKey }: PrivateKey): Promise<MembershipSource> {
  const text = await readFile(resolve(userFolder(), file), "utf8");
  return { current: inField(file, () => parseStaticLink(text, publicKey)), failure: undefined };
}
