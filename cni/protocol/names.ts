/** How the plugin and the agent name an attachment, and what it leaves on the node. */
import type { AttachmentId } from "../generated/messages.js";

export const DEFAULT_STATE_DIR = "/var/lib/aerolink";

/** Every interface of ours starts with this, for kube-proxy's `InterfaceNamePrefix` mode. */
export const INTERFACE_PREFIX = "aero";
const VETH_DIGITS = 11;
const VETH_NAME = new RegExp(`^${INTERFACE_PREFIX}[0-9a-f]{${VETH_DIGITS}}$`);
const IFB_NAME = new RegExp(`^ifba[0-9a-f]{${VETH_DIGITS}}$`);

const CONTAINER_ID = /^[a-zA-Z0-9][\w.-]{0,255}$/;
const MAX_IFNAME_BYTES = 15;

/** The CNI variables that are wrong in it, if any. */
export function invalidVariables({ container, ifname }: AttachmentId): string[] {
  // The kernel's dev_valid_name(), and no "%", which it would take for a template.
  const goodName = /^(?!\.\.?$)[^\s/:%\0]+$/.test(ifname) && Buffer.byteLength(ifname) <= MAX_IFNAME_BYTES;
  return [...(CONTAINER_ID.test(container) ? [] : ["CNI_CONTAINERID"]), ...(goodName ? [] : ["CNI_IFNAME"])];
}

export function attachmentKey({ container, ifname }: AttachmentId): string {
  return `${container}/${ifname}`;
}

/** 32 hex digits. */
export function digest(...parts: string[]): string {
  // Loaded here, since the plugin seldom needs it and would start a tenth slower.
  const { createHash } = process.getBuiltinModule("node:crypto");
  return createHash("sha256").update(JSON.stringify(parts)).digest("hex").slice(0, 32);
}

export function podHolderId(link: string, { container, ifname }: AttachmentId): string {
  return digest("pod", link, container, ifname);
}

/** The host's end of the holder's veth pair. */
export function vethName(holderId: string): string {
  return INTERFACE_PREFIX + holderId.slice(0, VETH_DIGITS);
}

export function isVethName(name: string): boolean {
  return VETH_NAME.test(name);
}

/** The IFB device that limits what the pod on this veth sends. */
export function ifbName(veth: string): string {
  return `ifba${veth.slice(INTERFACE_PREFIX.length)}`;
}

export function isIfbName(name: string): boolean {
  return IFB_NAME.test(name);
}

/** Of a link's TAP device. */
export function isLinkDeviceName(name: string): boolean {
  return /^aerolink\d+$/.test(name);
}
