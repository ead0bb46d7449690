/** The one question that we put to nftables over netlink. Rules are written with nft(8). */
import { closeSync } from "node:fs";
import { native } from "../native.ts";
import { Attributes, buildRequest, parseReply } from "./message.ts";

const OWN_NAMESPACE = -1;
const NETLINK_NETFILTER = 12;
const NFT_MSG_GETGEN = (10 << 8) | 16; // NFNL_SUBSYS_NFTABLES
const NFTA_GEN_ID = 1;
const HEADER_BYTES = 4;

/** A number that changes whenever anyone changes any table of this network namespace, if the kernel tells. */
export function nftablesGeneration(): number | undefined {
  const fd = native.netlinkOpen(OWN_NAMESPACE, NETLINK_NETFILTER);
  try {
    const request = buildRequest(
      { type: NFT_MSG_GETGEN, mode: "once", parts: [Buffer.alloc(HEADER_BYTES)] },
      1,
    );
    const reply = parseReply(native.netlinkExchange(fd, request));
    const payload = reply.kind === "done" ? reply.payloads[0] : undefined;
    return payload && new Attributes(payload, HEADER_BYTES).bytes(NFTA_GEN_ID)?.readUInt32BE();
  } finally {
    closeSync(fd);
  }
}
