/** These functions read and set a device's offloads, under the names that `ethtool --offload` gives them. */
import { native } from "../native.ts";

/** The commands of linux/ethtool.h that read them. The one that sets each follows it. */
const COMMANDS = { tx: 0x16, tso: 0x1e, gro: 0x2b } as const;
const ETHTOOL_GSTRINGS = 0x1b;
const ETHTOOL_GFEATURES = 0x3a;
const ETH_SS_FEATURES = 4;
/** The kernel has 64, and writes the names of all whatever room is stated. */
const MAX_FEATURES = 256;
const NAME_BYTES = 32;
/** A `struct ethtool_get_features_block` has four masks of 32 features. The third is of those that are on. */
const BLOCK = { bytes: 16, activeAt: 8 } as const;

export type Offload = keyof typeof COMMANDS;

export function hasOffload(device: string, offload: Offload): boolean {
  return ask(device, [COMMANDS[offload], 0]).readUInt32LE(4) !== 0;
}

export function setOffload(device: string, offload: Offload, on: boolean): void {
  if (hasOffload(device, offload) !== on) ask(device, [COMMANDS[offload] + 1, Number(on)]);
}

/** Whether the device itself segments what is in a UDP tunnel. No command names this feature, so it is found by its name. */
export function segmentsTunnels(device: string): boolean {
  const names = ask(device, [ETHTOOL_GSTRINGS, ETH_SS_FEATURES, 0], MAX_FEATURES * NAME_BYTES).subarray(12);
  const bit = names.indexOf("tx-udp_tnl-segmentation\0") / NAME_BYTES;
  const count = MAX_FEATURES / 32;
  const blocks = ask(device, [ETHTOOL_GFEATURES, count], count * BLOCK.bytes).subarray(8);
  return bit >= 0 && ((blocks.readUInt32LE((bit >> 5) * BLOCK.bytes + BLOCK.activeAt) >>> bit) & 1) === 1;
}

function ask(device: string, words: readonly number[], room = 0): Buffer {
  const request = Buffer.concat([Buffer.from(Uint32Array.from(words).buffer), Buffer.alloc(room)]);
  native.ethtool(device, request);
  return request;
}
