/**
 * The eBPF programs, nftables and the routing rules tell each other about packets and flows by these marks. Marks
 * belong to the whole node, so each is chosen to be unlike any that other software is known to use.
 */

/**
 * `from_pod` gives one of these to each packet that it leaves to the stack, and our nftables tables take it off
 * before anything else looks. So one that still has it at routing has met no rules, and is dropped.
 */
export const PENDING_MARKS = {
  /** The policy table has yet to see it. That table turns it into `untranslated`. */
  unjudged: 0xae800041,
  /** The table that masquerades has yet to see it. */
  untranslated: 0xae800042,
  /** Leaves out the bits that kube-proxy and portmap may add meanwhile. */
  mask: 0xffff00ff,
} as const;

/** The bit that the policy table sets on a packet that may enter a pod. `to_pod` looks for it. */
export const ADMITTED_MARK = 0x10;

/** The mark of a conntrack entry. An entry that other software has marked is left alone, and stays in the stack. */
export const FLOW_MARKS = {
  /** Under `oursMask`, this says that the mark is ours. */
  ours: 0x1005,
  oursMask: 0xfffd,
  /** The eBPF programs may carry the flow. */
  fast: 0x2,
  /** The bits above this one hold the generation of the policy rules that last admitted the flow, or 0. */
  generationShift: 16,
} as const;
