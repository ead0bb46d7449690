/**
 * The agent opens firewalld through its D-Bus API, since newer releases let no other process change their table.
 *
 * Our interfaces go in the zone `trusted`, also in the permanent configuration, so that pods ride out a reload with
 * or without the agent. The links' ports are runtime rich rules, which the agent adds again after a reload. It
 * never asks for a reload itself, since that would discard the runtime settings of the administrator and of other
 * programs.
 */
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import { formatPorts, type Opening, type Openings } from "./openings.ts";

export const SYSTEM_BUS_SOCKET = "/run/dbus/system_bus_socket";
export const FIREWALLD_TABLE = "inet firewalld";

const SERVICE = "org.fedoraproject.FirewallD1";
const ROOT_PATH = "/org/fedoraproject/FirewallD1";
const TRUSTED_ZONE = "trusted";
const OUR_INTERFACES = `${INTERFACE_PREFIX}+`;
/** A positive priority puts a rich rule after the zone's other rules. This one also tells ours from others'. */
const RULE_START = 'rule priority="32174" ';
/** The header flag NO_AUTO_START: a call must not start a firewalld that the administrator has stopped. */
const NO_AUTO_START = 0x2;
const CALL_TIMEOUT_MS = 10_000;

interface ZoneSettings {
  readonly target?: string;
  readonly interfaces?: readonly string[];
  readonly sources?: readonly string[];
  readonly rules_str?: readonly string[];
}

/** Calls a method. `method` starts with what follows the service's name in its interface's, as in "zone.getZones". */
type Call = <T>(path: string, method: string, ...args: (string | number)[]) => Promise<T>;

/** Returns how many settings it changed. Rejects if firewalld does not answer at that socket, or refuses. */
export async function openFirewalld(socket: string, openings: Openings): Promise<number> {
  // Most nodes have no firewalld, and need not hold the library in memory.
  const { createClient } = await import("dbus-native");
  const bus = createClient({ socket, authMethods: ["EXTERNAL"], timeout: CALL_TIMEOUT_MS });
  const failure = new Promise<never>((_, reject) => bus.connection.on("error", reject));
  const call: Call = async (path, method, ...body) => {
    const names = [SERVICE, ...method.split(".")];
    const member = names.pop();
    const signature = body.map((it) => (typeof it === "number" ? "i" : "s")).join("");
    const message = { destination: SERVICE, path, interface: names.join("."), member, flags: NO_AUTO_START };
    return await Promise.race([bus.invoke({ ...message, ...(signature && { signature, body }) }), failure]);
  };
  try {
    return (
      (await bindInterfaces(call, openings.forward.length > 0)) + (await openPorts(call, openings.input))
    );
  } finally {
    bus.connection.end();
  }
}

/** If the administrator has put our interfaces in another zone, they stay there. */
async function bindInterfaces(call: Call, wanted: boolean): Promise<number> {
  const needsChange = (zone: string): boolean => zone === (wanted ? "" : TRUSTED_ZONE);
  const method = wanted ? "addInterface" : "removeInterface";
  const config = `${ROOT_PATH}/config`;
  const running = await call<string>(ROOT_PATH, "zone.getZoneOfInterface", OUR_INTERFACES);
  const permanent = await call<string>(config, "config.getZoneOfInterface", OUR_INTERFACES);
  if (wanted && [running, permanent].some((zone) => zone !== "" && zone !== TRUSTED_ZONE)) return 0;
  if (needsChange(running)) await call(ROOT_PATH, `zone.${method}`, TRUSTED_ZONE, OUR_INTERFACES);
  if (needsChange(permanent)) {
    const zone = await call<string>(config, "config.getZoneByName", TRUSTED_ZONE);
    await call(zone, `config.zone.${method}`, OUR_INTERFACES);
  }
  return [running, permanent].filter(needsChange).length;
}

/** In the default zone, and in every other zone in use whose target the administrator has not set. */
async function openPorts(call: Call, openings: readonly Opening[]): Promise<number> {
  const NO_TIMEOUT = 0;
  const rules = [...new Set(openings.flatMap(richRuleOf))];
  const defaultZone = await call<string>(ROOT_PATH, "getDefaultZone");
  let changes = 0;
  for (const zone of await call<string[]>(ROOT_PATH, "zone.getZones")) {
    const settings = await call<ZoneSettings>(ROOT_PATH, "zone.getZoneSettings2", zone);
    const { target = "default", interfaces = [], sources = [], rules_str: present = [] } = settings;
    const inUse = interfaces.length + sources.length > 0;
    const wanted = zone === defaultZone || (inUse && target === "default") ? rules : [];
    const missing = wanted.filter((rule) => !present.includes(rule));
    const stale = present.filter((rule) => rule.startsWith(RULE_START) && !wanted.includes(rule));
    for (const rule of missing) await call(ROOT_PATH, "zone.addRichRule", zone, rule, NO_TIMEOUT);
    for (const rule of stale) await call(ROOT_PATH, "zone.removeRichRule", zone, rule);
    changes += missing.length + stale.length;
  }
  return changes;
}

/** As firewalld prints it. */
function richRuleOf(opening: Opening): string[] {
  switch (opening.kind) {
    case "pods":
      return [];
    case "protocol":
      return [`${RULE_START}protocol value="${opening.number}" accept`];
    case "ports":
      return [`${RULE_START}port port="${formatPorts(opening)}" protocol="${opening.protocol}" accept`];
  }
}
