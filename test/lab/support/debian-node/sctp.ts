/** SCTP associations between two pods of the Debian node, which is the only one whose kernel has SCTP. */
import { createHash } from "node:crypto";
import { hostAndPort } from "../../../../lab/topology.ts";
import { run, startUntil } from "../index.ts";
import { FAMILIES } from "../link.ts";

export const SCTP_PORT = 9899;
const LINES = 30_000;

/** What the server answers if all that `sendBySctp` sent has arrived. */
export const SCTP_DIGEST = createHash("md5")
  .update(Array.from({ length: LINES }, (_, index) => `${index + 1}\n`).join(""))
  .digest("hex");

/** It is bound to one address, or it would offer its client all the others too. */
export const serveSctp = (pod, family) =>
  startUntil(
    pod.execCommand([
      ...["timeout", "900", "socat", "-d", "-d", "-t", "30"],
      `SCTP${family}-LISTEN:${SCTP_PORT},fork,reuseaddr,bind=${bracketed(pod.address(family))}`,
      `SYSTEM:head -n ${LINES} | md5sum`,
    ]),
    /listening on/,
  );

/** Returns the server's digest, or nothing if there was no association. */
export async function sendBySctp(pod, address, family) {
  const target = `SCTP${family}:${hostAndPort(address, SCTP_PORT)},bind=${bracketed(pod.address(family))}`;
  const script = `seq ${LINES} | socat -t 30 - "$0,connect-timeout=10,shut-none" || true`;
  return (await pod.exec(["sh", "-c", script, target])).split(" ")[0] || undefined;
}

/**
 * Makes `mirror` pass SCTP between the two, each of which takes it for the other end. Their packets then cross the
 * link both ways. SCTP's checksum does not cover the addresses, so rewriting those is enough.
 */
export async function reflectSctp(mirror, one, other) {
  const rules = (rule) =>
    FAMILIES.flatMap((family) => rule(family === 4 ? "ip" : "ip6", (pod) => pod.address(family)))
      .map((it) => `meta l4proto sctp ${it}`)
      .join("; ");
  const swap = rules((ip, at) => [
    `${ip} saddr ${at(one)} ${ip} daddr set ${at(other)}`,
    `${ip} saddr ${at(other)} ${ip} daddr set ${at(one)}`,
  ]);
  const stamp = rules((ip, at) => [`${ip} saddr set ${at(mirror)}`]);
  const input = `table inet mirror {
    chain arriving { type filter hook prerouting priority raw; ${swap}; }
    chain leaving { type filter hook postrouting priority 0; ${stamp}; }
  }\n`;
  const place = await mirror.network();
  await run(
    place.inNetwork(["sysctl", "--write", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1"]),
  );
  await run(place.inNetwork(["nft", "--file", "-"]), { input });
}

const bracketed = (address) => (address.includes(":") ? `[${address}]` : address);
