/**
 * Traffic control: the `clsact` and token bucket qdiscs, and the filter that sends a device's arrivals to another.
 * See `struct tcmsg` of linux/rtnetlink.h, and linux/pkt_sched.h and pkt_cls.h.
 */
import { Attributes, attribute, type Parts } from "./message.ts";

export interface TokenBucket {
  readonly bytesPerSecond: number;
  readonly burstBytes: number;
  readonly queueBytes: number;
}

export interface RootQdisc {
  readonly ifindex: number;
  /** Whether `Netlink.setTokenBucket` made it. */
  readonly isOurs: boolean;
  /** Of a token bucket. */
  readonly bytesPerSecond?: number;
}

export const HOOKS = { ingress: 0xffff_fff2, egress: 0xffff_fff3 } as const;
const CLSACT = { handle: 0xffff_0000, parent: 0xffff_fff1 } as const;
const HEADER_BYTES = 20;
const TCA_KIND = 1;
const TCA_OPTIONS = 2;
const TCA_TBF = { parameters: 1, rate64: 4, burst: 6 } as const;
const TCA_U32 = { selector: 5, actions: 7 } as const;
const TCA_ACT = { kind: 1, options: 2 } as const;
const TCA_MIRRED_PARMS = 2;
const TC_H_ROOT = 0xffff_ffff;
const TC_LINKLAYER_ETHERNET = 1;
const TC_U32_TERMINAL = 1;
const TC_ACT_STOLEN = 4;
const TCA_EGRESS_REDIR = 1;
const FIRST_ACTION = 1;
const MAX_U32 = 0xffff_ffff;
/** `struct tc_tbf_qopt` starts with a `struct tc_ratespec`. */
const TBF_QOPT = { bytes: 36, linkLayer: 1, rate: 8, limit: 24 } as const;
/** `struct tc_mirred`. */
const MIRRED = { bytes: 28, verdict: 8, kind: 20, ifindex: 24 } as const;

const OUR_HANDLE = 0xae80_0000;
/** After the dispatcher at priority 2: what comes back from an IFB device skips tc, and so would skip the source check. */
const REDIRECT_PRIORITY = 0xae80;
const ETH_P_ALL_SWAPPED = 0x0300;

export function header(ifindex: number, handle: number, parent: number): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.writeInt32LE(ifindex, 4);
  bytes.writeUInt32LE(handle, 8);
  bytes.writeUInt32LE(parent, 12);
  return bytes;
}

/** `ingress` is the older kind that takes the same place. The kernel refuses to delete one of the other kind. */
export function encodeClsact(ifindex: number, kind: "clsact" | "ingress"): Parts {
  return [header(ifindex, CLSACT.handle, CLSACT.parent), attribute.text(TCA_KIND, kind)];
}

export function parseRootQdisc(payload: Buffer): RootQdisc | undefined {
  if (payload.readUInt32LE(12) !== TC_H_ROOT) return undefined;
  const attributes = new Attributes(payload, HEADER_BYTES);
  const qdisc = { ifindex: payload.readInt32LE(4), isOurs: payload.readUInt32LE(8) === OUR_HANDLE };
  if (attributes.text(TCA_KIND) !== "tbf") return qdisc;
  const options = attributes.within(TCA_OPTIONS);
  const rate =
    options.bytes(TCA_TBF.rate64)?.readBigUInt64LE() ??
    options.bytes(TCA_TBF.parameters)?.readUInt32LE(TBF_QOPT.rate);
  return { ...qdisc, bytesPerSecond: Number(rate) };
}

export function encodeTokenBucket(ifindex: number, bucket: TokenBucket): Parts {
  const parameters = Buffer.alloc(TBF_QOPT.bytes);
  parameters.writeUInt8(TC_LINKLAYER_ETHERNET, TBF_QOPT.linkLayer);
  parameters.writeUInt32LE(Math.min(bucket.bytesPerSecond, MAX_U32), TBF_QOPT.rate);
  parameters.writeUInt32LE(bucket.queueBytes, TBF_QOPT.limit);
  const rate = Buffer.alloc(8);
  rate.writeBigUInt64LE(BigInt(bucket.bytesPerSecond));
  const options = attribute.nested(
    TCA_OPTIONS,
    attribute.bytes(TCA_TBF.parameters, parameters),
    attribute.bytes(TCA_TBF.rate64, rate),
    attribute.u32(TCA_TBF.burst, bucket.burstBytes),
  );
  return [tokenBucketHeader(ifindex), attribute.text(TCA_KIND, "tbf"), options];
}

export function tokenBucketHeader(ifindex: number): Buffer {
  return header(ifindex, OUR_HANDLE, TC_H_ROOT);
}

/** The index of the device that a filter redirects to, which is 0 once that device has gone. */
export function parseRedirect(payload: Buffer): number | undefined {
  const attributes = new Attributes(payload, HEADER_BYTES);
  if (attributes.text(TCA_KIND) !== "u32") return undefined;
  const action = attributes.within(TCA_OPTIONS).within(TCA_U32.actions).within(FIRST_ACTION);
  if (action.text(TCA_ACT.kind) !== "mirred") return undefined;
  return action.within(TCA_ACT.options).bytes(TCA_MIRRED_PARMS)?.readUInt32LE(MIRRED.ifindex);
}

export function encodeRedirect(ifindex: number, target: number): Parts {
  // A `struct tc_u32_sel` with one key, whose empty mask matches every packet.
  const selector = Buffer.alloc(32);
  selector.set([TC_U32_TERMINAL, 0, 1]);
  const mirred = Buffer.alloc(MIRRED.bytes);
  mirred.writeInt32LE(TC_ACT_STOLEN, MIRRED.verdict);
  mirred.writeInt32LE(TCA_EGRESS_REDIR, MIRRED.kind);
  mirred.writeUInt32LE(target, MIRRED.ifindex);
  const action = attribute.nested(
    FIRST_ACTION,
    attribute.text(TCA_ACT.kind, "mirred"),
    attribute.nested(TCA_ACT.options, attribute.bytes(TCA_MIRRED_PARMS, mirred)),
  );
  const options = attribute.nested(
    TCA_OPTIONS,
    attribute.bytes(TCA_U32.selector, selector),
    attribute.nested(TCA_U32.actions, action),
  );
  return [redirectHeader(ifindex), attribute.text(TCA_KIND, "u32"), options];
}

export function redirectHeader(ifindex: number): Buffer {
  const bytes = header(ifindex, 0, HOOKS.ingress);
  bytes.writeUInt16LE(ETH_P_ALL_SWAPPED, 16);
  bytes.writeUInt16LE(REDIRECT_PRIORITY, 18);
  return bytes;
}
