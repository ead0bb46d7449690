/** The `clsact` qdisc and its filters: `struct tcmsg` of linux/rtnetlink.h. */
import { attribute, type Request } from "./message.ts";

export const RTM_DELQDISC = 37;
export const RTM_GETTFILTER = 46;
export const TCA_KIND = 1;
export const CLSACT = { handle: 0xffff_0000, parent: 0xffff_fff1 } as const;
export const HOOKS = [0xffff_fff2, 0xffff_fff3] as const;
export const HEADER_BYTES = 20;

/** One for ingress, and one for egress. */
export function listFiltersRequests(ifindex: number): Request[] {
  return HOOKS.map((hook) => ({ type: RTM_GETTFILTER, mode: "dump", parts: [header(ifindex, 0, hook)] }));
}

/** `ingress` is the older kind that takes the same place. The kernel refuses if the device has the other kind. */
export function deleteQdiscRequest(ifindex: number, kind: "clsact" | "ingress"): Request {
  const parts = [header(ifindex, CLSACT.handle, CLSACT.parent), attribute.text(TCA_KIND, kind)];
  return { type: RTM_DELQDISC, mode: "once", parts };
}

export function header(ifindex: number, handle: number, parent: number): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.writeInt32LE(ifindex, 4);
  bytes.writeUInt32LE(handle, 8);
  bytes.writeUInt32LE(parent, 12);
  return bytes;
}
