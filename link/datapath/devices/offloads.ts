/** These functions read and set a device's offloads, under the names that `ethtool --offload` gives them. */
import { native } from "../native.ts";

/** The commands of linux/ethtool.h that read them. The one that sets each follows it. */
const COMMANDS = { tx: 0x16, tso: 0x1e, gro: 0x2b } as const;

export type Offload = keyof typeof COMMANDS;

export function hasOffload(device: string, offload: Offload): boolean {
  return native.ethtool(device, COMMANDS[offload], 0) !== 0;
}

export function setOffload(device: string, offload: Offload, on: boolean): void {
  if (hasOffload(device, offload) !== on) native.ethtool(device, COMMANDS[offload] + 1, Number(on));
}
