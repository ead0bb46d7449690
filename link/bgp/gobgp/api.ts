/** This is the part of GoBGP's gRPC API that Aerolink calls. generate.ts makes the codecs from its .proto files. */
import { type DeepPartial, PbfReader, PbfWriter } from "pbf";
import type { Family } from "../../wire/ip/address.ts";
import * as messages from "./generated/messages.js";

/** Keeps a message of routes far below gRPC's 4 MiB, and short enough not to delay the link's probes. */
export const PATHS_PER_MESSAGE = 500;

export const UNICAST = {
  4: { afi: messages.FamilyAfi.AFI_IP, safi: messages.FamilySafi.SAFI_UNICAST },
  6: { afi: messages.FamilyAfi.AFI_IP6, safi: messages.FamilySafi.SAFI_UNICAST },
} as const;

/** A path to send. Unlike one that is received, it may leave fields out. */
export type NewPath = DeepPartial<messages.Path>;

export interface Method<Request> {
  readonly path: string;
  serialize(request: Request): Buffer;
}

export const METHODS = {
  startBgp: method("StartBgp", messages.writeStartBgpRequest),
  addPolicy: method("AddPolicy", messages.writeAddPolicyRequest),
  setPolicyAssignment: method("SetPolicyAssignment", messages.writeSetPolicyAssignmentRequest),
  addPeer: method("AddPeer", messages.writeAddPeerRequest),
  deletePeer: method("DeletePeer", messages.writeDeletePeerRequest),
  addPathStream: method("AddPathStream", messages.writeAddPathStreamRequest),
  watchEvent: method("WatchEvent", messages.writeWatchEventRequest),
};

/** An event tells either of a session's new state, or of paths that peers have announced or withdrawn. */
export interface DaemonEvent {
  readonly session?: { readonly address: string; readonly state: messages.PeerStateSessionState };
  readonly paths: readonly messages.Path[];
}

/** Decodes strings with `Buffer`, which is much faster at an address's length than pbf's `TextDecoder`. */
class BufferReader extends PbfReader {
  declare buf: Buffer;

  override readString(): string {
    const length = this.readVarint();
    this.pos += length;
    return this.buf.toString("utf8", this.pos - length, this.pos);
  }
}

export function parseEvent(bytes: Buffer): DaemonEvent {
  const { peer, table } = messages.readWatchEventResponse(new BufferReader(bytes));
  const { conf, state } = peer?.peer ?? {};
  const session = conf && state && { address: conf.neighborAddress, state: state.sessionState };
  return { session, paths: table?.paths ?? [] };
}

/** The settings that every kind of peer has. A peer may be any number of hops away. Timers are in seconds. */
export function peerSettings(
  families: readonly Family[],
  timers: Partial<messages.TimersConfig>,
): DeepPartial<messages.Peer> {
  return {
    ebgpMultihop: { enabled: true, multihopTtl: 255 },
    timers: { config: timers },
    afiSafis: families.map((family) => ({ config: { family: UNICAST[family], enabled: true } })),
  };
}

function method<Request>(
  name: string,
  write: (request: Request, writer: PbfWriter) => void,
): Method<Request> {
  return {
    path: `/api.GoBgpService/${name}`,
    serialize(request) {
      const writer = new PbfWriter();
      write(request, writer);
      return Buffer.from(writer.finish());
    },
  };
}
