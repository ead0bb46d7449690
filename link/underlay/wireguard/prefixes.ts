/**
 * These functions change single allowed IPs: by wireguard-go's socket (the UAPI of wireguard.com/xplatform), or else by
 * the kernel's netlink family (linux/wireguard.h). `wg` can only replace all of a peer's, which loses packets, and it would
 * cost a process for each new flow.
 */
import { createHash } from "node:crypto";
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { text } from "node:stream/consumers";
import { ADDRESS_FAMILY, Attributes, attribute } from "../../datapath/netlink/message.ts";
import { NetlinkSocket } from "../../datapath/netlink/socket.ts";
import { familyLength, familyOf, formatPrefix, type Prefix } from "../../wire/ip/address.ts";
import { socketOf } from "./wireguard-go.ts";

/** Gives a prefix to the peer with this key, taking it from any other. With no key, no peer has it. */
export interface PrefixChange {
  readonly kind: "prefix";
  readonly prefix: Prefix;
  readonly key: string | undefined;
}

/** What one request does to one peer. Only "create" makes a peer that is not there. */
interface Step {
  readonly verb: "create" | "update" | "remove";
  readonly key: Buffer;
  readonly prefix?: Prefix;
}

const TIMEOUT_MS = 10_000;
/**
 * Older kernels cannot remove one allowed IP. So it is given to this peer, which is then removed. The key is a digest,
 * so nobody has the private key that goes with it.
 */
const NOBODY = createHash("sha256").update("aerolink: nobody").digest();

const NETLINK_GENERIC = 16;
const GENERIC_HEADER_BYTES = 4;
const CONTROLLER = { family: 16, getFamily: 3, familyId: 1, familyName: 2 } as const;
const SET_DEVICE = Buffer.of(1, 1, 0, 0);
const DEVICE = { name: 2, peers: 8 } as const;
const PEER = { key: 1, flags: 3, allowedIps: 9 } as const;
const PEER_FLAGS = { create: 0, remove: 1, update: 4 } as const;
const ALLOWED_IP = { family: 1, address: 2, length: 3 } as const;
const UAPI_LINES = { create: "", remove: "remove=true\n", update: "update_only=true\n" } as const;

export async function changePrefixes(device: string, changes: readonly PrefixChange[]): Promise<void> {
  const socket = connect(socketOf(device));
  try {
    await once(socket, "connect");
  } catch {
    return tellKernel(device, changes);
  }
  return tellProcess(socket, changes);
}

function stepsOf(changes: readonly PrefixChange[]): Step[] {
  const steps = changes.map(
    ({ prefix, key }): Step =>
      key
        ? { verb: "update", key: Buffer.from(key, "base64"), prefix }
        : { verb: "create", key: NOBODY, prefix },
  );
  return changes.every(({ key }) => key) ? steps : [...steps, { verb: "remove", key: NOBODY }];
}

async function tellProcess(socket: Socket, changes: readonly PrefixChange[]): Promise<void> {
  const lines = stepsOf(changes).flatMap(({ verb, key, prefix }) => [
    `public_key=${key.toString("hex")}\n${UAPI_LINES[verb]}`,
    prefix ? `allowed_ip=${formatPrefix(prefix)}\n` : "",
  ]);
  socket.setTimeout(TIMEOUT_MS, () => socket.destroy(new Error("wireguard-go does not answer")));
  const answer = (await text(socket.end(`set=1\n${lines.join("")}\n`))).trim();
  if (answer !== "errno=0")
    throw new Error(`wireguard-go refused allowed IPs: ${answer || "it gave no answer"}`);
}

async function tellKernel(device: string, changes: readonly PrefixChange[]): Promise<void> {
  const socket = new NetlinkSocket(NETLINK_GENERIC);
  try {
    const request = {
      type: familyId(socket, "wireguard"),
      mode: "once",
      parts: setDevice(device, changes),
    } as const;
    // On a worker thread, since the kernel waits for an RCU grace period when it removes a peer.
    await socket.stream(`change the allowed IPs of ${device}`, request).next();
  } finally {
    socket.close();
  }
}

/** The number of a generic netlink family. */
export function familyId(socket: NetlinkSocket, name: string): number {
  const parts = [Buffer.of(CONTROLLER.getFamily, 1, 0, 0), attribute.text(CONTROLLER.familyName, name)];
  const [answer] = socket.ask(`find the netlink family ${name}`, {
    type: CONTROLLER.family,
    mode: "once",
    parts,
  });
  const id = answer && new Attributes(answer, GENERIC_HEADER_BYTES).bytes(CONTROLLER.familyId);
  if (!id) throw new Error(`the kernel gave no number for the netlink family ${name}`);
  return id.readUInt16LE(0);
}

/** The body of a WG_CMD_SET_DEVICE. */
export function setDevice(device: string, changes: readonly PrefixChange[]): (Buffer | undefined)[] {
  const peers = stepsOf(changes).map(({ verb, key, prefix }) =>
    attribute.nested(
      0,
      attribute.bytes(PEER.key, key),
      attribute.u32(PEER.flags, PEER_FLAGS[verb]),
      prefix && attribute.nested(PEER.allowedIps, allowedIp(prefix)),
    ),
  );
  return [SET_DEVICE, attribute.text(DEVICE.name, device), attribute.nested(DEVICE.peers, ...peers)];
}

function allowedIp(prefix: Prefix): Buffer | undefined {
  return attribute.nested(
    0,
    attribute.bytes(ALLOWED_IP.family, Buffer.of(ADDRESS_FAMILY[familyOf(prefix.address)], 0)),
    attribute.address(ALLOWED_IP.address, prefix.address),
    attribute.bytes(ALLOWED_IP.length, Buffer.of(familyLength(prefix))),
  );
}
