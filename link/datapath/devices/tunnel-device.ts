/**
 * This file names the devices of configured tunnels. The names lack the prefix by which the node's firewall
 * recognizes a pod's device.
 */
import { createHash } from "node:crypto";

export const TUNNEL_DEVICE_STEM = "atun";
const NAME = new RegExp(`^${TUNNEL_DEVICE_STEM}(\\d{1,5})x[0-9a-f]{5}$`);

/** `rolePort` is the port of the Relay that runs it, or 0. */
export function tunnelDeviceName(rolePort: number, tunnel: string): string {
  return `${TUNNEL_DEVICE_STEM}${rolePort}x${createHash("sha256").update(tunnel).digest("hex").slice(0, 5)}`;
}

/** Returns the `rolePort` in a tunnel device's name, or nothing for any other device. */
export function ownerOfTunnelDevice(name: string): number | undefined {
  const [, digits] = NAME.exec(name) ?? [];
  return digits === undefined ? undefined : Number(digits);
}
