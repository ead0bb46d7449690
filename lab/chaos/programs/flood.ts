/** `flood.ts KIND ADDRESS PORT`: sends as fast as it can, for a few seconds, and prints how many datagrams. */
import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { isIPv6 } from "node:net";
import { buildFragments } from "../../../link/wire/aero/aero-header.ts";
import { addSignature, NO_STAMP } from "../../../link/wire/aero/signature.ts";
import { formatAddress, parseAddress } from "../../../link/wire/ip/address.ts";
import { parseIp } from "../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../link/wire/nd/nd.ts";

const DURATION_MS = 6_000;
const MAX_DATAGRAMS = 1_000_000;
const VARIANTS = 4096;
const BURST = 64;

const [kind = "", address = "", port] = process.argv.slice(2);

/** A probe whose signature option is well formed, and whose signature is noise. */
function controlMessage(sequence: number): Buffer {
  const linkLocal = parseAddress("fe80::2");
  const ends = { source: linkLocal, destination: linkLocal, target: linkLocal };
  const packet = parseIp(buildNd({ kind: "solicitation", ...ends, options: {} }));
  if (packet.kind === "drop") throw new Error(packet.reason);
  const [sender = "", receiver = "", epoch = ""] = [16, 16, 8].map((size) =>
    randomBytes(size).toString("hex"),
  );
  const keys = { keyHint: randomBytes(4), nextKey: randomBytes(32) };
  const fields = {
    sender,
    receiver,
    epoch,
    timestamp: Date.now(),
    sequence,
    echo: NO_STAMP,
    notice: false,
    ...keys,
  };
  return addSignature(packet, fields, () => randomBytes(64));
}

const KINDS: Record<string, (serial: number) => { payload: Buffer; to?: string }> = {
  /** A /64 each, from the address on. */
  unknown: (serial) => ({
    payload: Buffer.alloc(16),
    to: formatAddress(parseAddress(address) + (BigInt(serial) << 64n)),
  }),
  /** It fills a pod's MTU, and so fits no path whole. */
  oversize: () => ({ payload: Buffer.alloc(1452) }),
  control: (serial) => ({ payload: controlMessage(serial) }),
  /** Each begins a packet that never ends. */
  fragments: (serial) => ({
    payload: buildFragments(Buffer.alloc(9000, 0x60), serial, 1400)[0] ?? Buffer.alloc(0),
  }),
};

const make = KINDS[kind];
if (!make) throw new Error(`the kinds are ${Object.keys(KINDS).join(", ")}`);
const variants = Array.from({ length: VARIANTS }, (_, serial) => make(serial));
const socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
const end = performance.now() + DURATION_MS;
let sent = 0;
console.log("flooding");
while (sent < MAX_DATAGRAMS && performance.now() < end) {
  const burst = variants.slice(sent % VARIANTS, (sent % VARIANTS) + BURST);
  await Promise.all(
    burst.map(
      ({ payload, to }) => new Promise((done) => socket.send(payload, Number(port), to ?? address, done)),
    ),
  );
  sent += BURST;
}
console.log(sent);
socket.close();
