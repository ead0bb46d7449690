/**
 * A static link joins hosts with no Server and no Kubernetes. One YAML file says who has which key and which
 * prefixes (draft-templin-aerolink-55 §3.26).
 */
import Type from "typebox";
import { parseDocument } from "yaml";
import { PublicKey } from "../trust/keys.ts";
import { nodeId } from "../wire/aero/identity.ts";
import {
  contains,
  formatAddress,
  formatPrefix,
  overlaps,
  parseAddress,
  parsePrefix,
} from "../wire/ip/address.ts";
import { defaultOmniSettings } from "../wire/omni/settings.ts";
import { inField, parserOf, port } from "../wire/schema.ts";
import type { Membership } from "./membership.ts";

const MAX_HOSTS = 256;
const MAX_PREFIXES = 8;
const MAX_ADDRESSES = 4;
const CLIENT_PORT = 8061;
const CLOSED = { additionalProperties: false } as const;

const Name = Type.String({ maxLength: 63, pattern: "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$" });

const parseFile = parserOf(
  Type.Object(
    {
      link: Name,
      protocol: Type.Enum(["aero", "omni"], { default: "aero" }),
      port: port({ default: CLIENT_PORT, maximum: 65_530 }),
      mtu: Type.Integer({ minimum: 1280, maximum: 9180, default: 1500 }),
      probeIntervalMs: Type.Integer({ minimum: 50, maximum: 20_000, default: 1_000 }),
      encryption: Type.Enum(["none", "wireguard"], { default: "wireguard" }),
      hosts: Type.Array(
        Type.Object(
          {
            name: Name,
            publicKey: Type.String(),
            addresses: Type.Array(Type.String(), { maxItems: MAX_ADDRESSES, default: [] }),
            prefixes: Type.Array(Type.String(), { minItems: 1, maxItems: MAX_PREFIXES }),
          },
          CLOSED,
        ),
        { minItems: 2, maxItems: MAX_HOSTS },
      ),
    },
    CLOSED,
  ),
);

type Host = ReturnType<typeof parseHost>;

/** Every host has the same file, and finds itself in it by its key. Throws an error that names what is wrong. */
export function parseStaticLink(yaml: string, ownKey: PublicKey): Membership {
  const { link, port, mtu, probeIntervalMs, encryption, ...file } = parseFile(parseYaml(yaml));
  const hosts = file.hosts.map((host) => inField(`host ${host.name}`, () => parseHost(host)));
  checkApart(hosts);
  const self = hosts.find(({ key }) => key.text === ownKey.text);
  if (!self) throw new RangeError(`no host in it has this host's key, ${ownKey.text}`);

  const identity = `static:${link}`;
  const others = hosts
    .filter((host) => host !== self)
    .map((host) => ({ ...host, id: nodeId(identity, "client", host.name) }));
  const neighbors = others.map(({ id, addresses, prefixes }) => ({ id, addresses, port, prefixes }));
  const serverless = {
    routeOptimization: "none",
    serversPerClient: 1,
    servicePrefixes: [],
    servers: [],
    relays: [],
  } as const;
  return {
    link,
    name: self.name,
    port,
    wants: [],
    addresses: self.addresses,
    config: {
      settings: {
        ...(file.protocol === "omni" && { omni: defaultOmniSettings(identity) }),
        identity,
        mtu,
        probeIntervalMs,
        ...serverless,
      },
      fastPath: true,
      encryption,
      statics: { own: self.prefixes, neighbors },
    },
    reach: others.flatMap(({ prefixes }) => prefixes),
    fill(keyring) {
      keyring.mode = "required";
      keyring.setDirectory("neighbors", new Map(others.map(({ id, key }) => [id, { keys: [key] }])));
    },
  };
}

/** What the library only warns of, such as an unknown tag, would be read as something else than was meant. */
function parseYaml(text: string): unknown {
  const document = parseDocument(text, { logLevel: "error" });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) throw new RangeError(problem.message);
  return document.toJS();
}

function parseHost({ name, publicKey, addresses, prefixes }: ReturnType<typeof parseFile>["hosts"][number]) {
  return {
    name,
    key: PublicKey.parse(publicKey),
    addresses: addresses.map(parseAddress),
    prefixes: prefixes.map(parsePrefix),
  };
}

function checkApart(hosts: readonly Host[]): void {
  for (const [index, host] of hosts.entries()) {
    for (const other of hosts.slice(0, index)) {
      const both = `hosts ${other.name} and ${host.name}`;
      if (other.name === host.name) throw new RangeError(`two hosts are named ${host.name}`);
      if (other.key.text === host.key.text) throw new RangeError(`${both} have the same key`);
      const shared = host.addresses.find((address) => other.addresses.includes(address));
      if (shared !== undefined)
        throw new RangeError(`${both} have the same address, ${formatAddress(shared)}`);
    }
  }
  const held = hosts.flatMap(({ name, prefixes }) =>
    prefixes.map((prefix) => ({ prefix, text: `${formatPrefix(prefix)} of ${name}` })),
  );
  const addresses = hosts.flatMap((host) => host.addresses);
  for (const [index, { prefix, text }] of held.entries()) {
    const rival = held.slice(0, index).find((other) => overlaps(other.prefix, prefix));
    if (rival) throw new RangeError(`${text} overlaps ${rival.text}`);
    const inside = addresses.find((address) => contains(prefix, address));
    if (inside !== undefined)
      throw new RangeError(`${text} covers the underlay address ${formatAddress(inside)}`);
  }
}
