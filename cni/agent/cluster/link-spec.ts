import type { EncryptionStage } from "../../../api/fields/encryption.ts";
import type { AeroClient, AeroLink } from "../../../api/kinds.ts";
import type { LinkPorts } from "../../../api/names.ts";
import { encapsulationOf, formsOf } from "../../../kube/settings/encapsulation.ts";
import { encryptionStage } from "../../../kube/settings/encryption.ts";
import type { ResolvedLink } from "../../../kube/settings/settings.ts";
import { listenersOf, portOf } from "../../../link/encap/table.ts";
import type { RuntimeConfig } from "../../../link/runtime/role-config.ts";
import type { Keyring } from "../../../link/trust/keyring.ts";
import type { ListenerKey } from "../../../link/wire/encap/config.ts";
import { type Address, parseAddress } from "../../../link/wire/ip/address.ts";
import { anycastAddresses } from "../../../link/wire/omni/messages/discovery.ts";
import type { LinkRules } from "../host/tables/ruleset.ts";
import { type Outside, outsideOf } from "../links/outside.ts";

/** A LinkSpec is what the agent needs to know of a link that its node should be on. */
export interface LinkSpec {
  readonly name: string;
  readonly ports: LinkPorts;
  readonly config: RuntimeConfig;
  /** `config.encryption` follows from it. Unset: Off. */
  readonly encryptionStage?: EncryptionStage;
  readonly outside?: Outside;
  /** Where this node's Server answers hosts that are looking for one. */
  readonly anycast?: readonly Address[];
  /** Where its `encapsulation` and its AeroTunnels are received. */
  readonly listeners?: readonly ListenerKey[];
  /** What else the node's firewall must keep pods from. */
  readonly guards?: Pick<LinkRules, "underlays" | "relays" | "guardedPorts">;
}

/** The AeroClient is the node's own, on that link. `secret` is the encapsulation's, once it has been decrypted. */
export function linkSpecOf(
  node: string,
  link: AeroLink,
  { spec }: AeroClient,
  settings: ResolvedLink,
  keyring: Keyring | undefined,
  secret: Buffer | undefined,
): LinkSpec {
  const outside = outsideOf(link, settings.relays, node);
  const written = encapsulationOf(link.spec.encapsulation, secret);
  const refused = link.status?.refusedPort;
  const encapsulation = written && refused !== undefined && portOf(written) === refused ? undefined : written;
  const listeners = [
    ...(encapsulation ? listenersOf(encapsulation) : []),
    ...((link.status?.tunnelPorts ?? []) as ListenerKey[]),
  ];
  const forms = formsOf(link);
  const config = {
    ...(encapsulation && { encapsulation }),
    ...(forms && { forms }),
    settings,
    addresses: (spec.addresses ?? []).map(parseAddress),
    fastPath: settings.fastPath,
    keyring,
    encryption: settings.encryption,
    outside: outside && { gateway: outside.gateway },
  };
  const hasServer = settings.servers.some((server) => server.node === node);
  const anycast =
    settings.omni && hasServer ? anycastAddresses(settings.omni, settings.servicePrefixes) : undefined;
  return {
    name: spec.link,
    ports: settings.ports,
    config,
    encryptionStage: encryptionStage(link),
    outside,
    ...(anycast && { anycast }),
    ...(listeners.length > 0 && { listeners }),
    guards: {
      underlays: settings.underlays.map(({ id }) => id),
      relays: (link.status?.relays ?? [])
        .flatMap((it) => [it, ...(it.underlays ?? [])].flatMap(({ addresses }) => addresses))
        .map(parseAddress),
      guardedPorts: link.status?.guardedPorts,
    },
  };
}
