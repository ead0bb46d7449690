/** `aeroctl tunnel` is the far end of an AeroTunnel, in user space, for a machine with no driver for its format. */
import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Command } from "commander";
import { pino } from "pino";
import { parse } from "yaml";
import { closed } from "../../api/crd/validate.ts";
import { findClashes } from "../../api/fields/encapsulation-rules.ts";
import { TunnelSpec } from "../../api/resources/aero-tunnel.ts";
import { tunnelPlan } from "../../kube/settings/tunnels.ts";
import { secretProblem } from "../../link/encap/table.ts";
import { findServers, linkDomainName } from "../../link/host/discovery.ts";
import { TunnelSet } from "../../link/runtime/tunnels/tunnel-set.ts";
import type { TunnelPlan } from "../../link/wire/encap/tunnel-plan.ts";
import { ROUTER_LIST_LABELS } from "../../link/wire/encap/vet.ts";
import { familyOf, parsePrefix } from "../../link/wire/ip/address.ts";
import { inField, parserOf } from "../../link/wire/schema.ts";
import { interruption } from "../../process/interrupt.ts";
import { userFolder, words } from "../options.ts";

const LOOK_INTERVAL_MS = 250;
/** DNS is asked again after this many. */
const ROUNDS_PER_LOOKUP = 120;

interface Options {
  readonly secretFile?: string;
  readonly expose?: readonly string[];
  readonly vet?: string;
}

export function tunnelCommand(): Command {
  return new Command("tunnel")
    .description("be the far end of an AeroTunnel, in user space, until interrupted")
    .argument(
      "<file>",
      "an AeroTunnel's spec as this machine sees it, with its own addresses as the one entry of ends",
    )
    .option("--secret-file <file>", "the secret that secretKey stands for")
    .option("--expose <cidr...>", "ranges that the other end may reach, beside this end's addresses", words)
    .option(
      "--vet <domain>",
      `be a VET host of the routers at ${ROUTER_LIST_LABELS.vet}.DOMAIN, in place of remote and routes`,
    )
    .action(run);
}

async function run(file: string, options: Options): Promise<void> {
  const name = options.vet === undefined ? undefined : linkDomainName(options.vet, ROUTER_LIST_LABELS.vet);
  let plan = await readPlan(file, options);
  if (process.geteuid?.() !== 0) throw new Error("a tunnel needs root, for its device and raw sockets");
  const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "warn", base: null }, process.stderr);
  const set = new TunnelSet({
    ...{ log, rolePort: 0, maps: () => undefined, mayUseKernel: () => false },
    countDrop: (reason) => log.info({ reason }, "dropped a packet"),
    countCarried: () => {},
    onChange: () => {},
  });
  try {
    for (let [round, said] = [0, ""]; !interruption()?.aborted; round++) {
      if (name && round % ROUNDS_PER_LOOKUP === 0) plan = await withRouters(plan, name, round === 0);
      const [state] = set.sync([plan]);
      const line = [state?.device, state?.reason, state?.message].filter(Boolean).join(": ");
      if (line !== said) console.log(line);
      said = line;
      await sleep(LOOK_INTERVAL_MS);
    }
  } finally {
    set.sync([]);
    set.stop();
  }
}

async function readPlan(file: string, { secretFile, expose = [], vet }: Options): Promise<TunnelPlan> {
  const text = await readFile(resolve(userFolder(), file), "utf8");
  const secret = secretFile === undefined ? undefined : await readFile(resolve(userFolder(), secretFile));
  const destinations = inField("--expose", () => expose.map(parsePrefix));
  const plan = inField(file, () => {
    const spec = parserOf(closed(TunnelSpec) as typeof TunnelSpec)({
      ...(vet && { remote: "0.0.0.0" }),
      ...parse(text),
    });
    const [clash] = findClashes(spec.encapsulation);
    if (clash) throw new RangeError(clash);
    if (vet && spec.encapsulation.type !== "seal") throw new RangeError("--vet needs the encapsulation seal");
    if ((spec.ends?.length ?? 0) > 1) throw new RangeError("ends must have only this machine's entry");
    return tunnelPlan(resolve(userFolder(), file), spec, {
      node: spec.ends?.[0]?.node ?? "",
      secret,
      sources: [],
      destinations,
    });
  });
  const flaw = secretProblem(plan.encapsulation);
  if (flaw) throw new RangeError(`the secret of --secret-file ${flaw}`);
  return plan;
}

/** Once it runs, a failure of DNS leaves the list as it was. */
async function withRouters(plan: TunnelPlan, name: string, isFirst: boolean): Promise<TunnelPlan> {
  const found = await findServers([name]).catch((error: unknown) => (isFirst ? Promise.reject(error) : []));
  const addresses = found.filter((address) => familyOf(address) === 4);
  if (addresses.length === 0 && isFirst) throw new Error(`DNS has no IPv4 address for ${name}`);
  return addresses.length > 0 ? { ...plan, far: { kind: "routers", addresses } } : plan;
}
