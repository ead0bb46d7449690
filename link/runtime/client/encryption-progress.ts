/**
 * This file finds what a node has yet to do in its link's mode of encryption. It reads the kernel's maps, which say
 * what the node's Server and Relay do as well, and which go on forwarding if their processes are away.
 */
import { type KernelMaps, rolePortOfNeighbor, type StoredNeighbor } from "../../datapath/maps/kernel-maps.ts";
import { type EncryptionMode, isInnerAddress } from "../../wire/wireguard-addressing.ts";
import type { RuntimeConfig } from "../role-config.ts";
import { infraRolesHere } from "./data-path.ts";

/** Nothing if every role of the link on this node is done. `port` is the Client's. */
export function pendingEncryption(maps: KernelMaps, port: number, config: RuntimeConfig): string | undefined {
  const roles = [{ role: "agent", port }, ...infraRolesHere(config)];
  return roles
    .filter((it) => maps.roles.get({ value: it.port }))
    .flatMap((it) => {
      const pending = pendingAt(maps, it.port, config.encryption ?? "none");
      return pending ? `its ${it.role} ${pending}` : [];
    })[0];
}

function pendingAt(maps: KernelMaps, port: number, mode: EncryptionMode): string | undefined {
  if (mode === "none") return undefined;
  const receivers = maps.underlays.entries(({ rolePort }) => rolePort === port).map(([, value]) => value);
  const takesPlain = receivers.some(({ encrypted }) => !encrypted);
  if (mode === "wireguard") return takesPlain ? "still accepts plain packets" : undefined;
  if (!takesPlain) return "does not accept plain packets yet";
  if (!receivers.some(({ encrypted, ifindex }) => encrypted && ifindex !== 0))
    return "has no WireGuard device yet";
  const isEncrypted = mode === "accepted";
  const { length } = maps.neighbors
    .entries(({ value }) => rolePortOfNeighbor(value) === port)
    .filter(([, neighbor]) => sendsBy(neighbor, isEncrypted));
  if (length === 0) return undefined;
  return `reaches ${length} of its neighbors only ${isEncrypted ? "by WireGuard" : "in the clear"}`;
}

/** Whether a path of that kind is in use. */
function sendsBy({ paths, choice }: StoredNeighbor, isEncrypted: boolean): boolean {
  const chosen = choice.reduce((all, mask) => all | mask, 0);
  return paths.some(
    ({ proven, remote }, slot) => proven && (chosen >> slot) & 1 && isInnerAddress(remote) === isEncrypted,
  );
}
