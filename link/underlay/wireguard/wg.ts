/** These functions run the `wg` tool, which configures the kernel's WireGuard and wireguard-go alike. */
import { execFile } from "node:child_process";
import {
  type Address,
  type Endpoint,
  formatAddress,
  formatEndpoint,
  parseAddress,
} from "../../wire/ip/address.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";
import { changePrefixes, type PrefixChange } from "./prefixes.ts";

/** Keys are in base64. */
export interface PeerSetting {
  readonly key: string;
  /** Its address inside WireGuard, which is the source and destination of all wrapped packets. */
  readonly address: Address;
  readonly endpoint?: Endpoint;
  /** Its other allowed IPs, as the device has reported them: the prefixes whose packets travel bare. */
  readonly prefixes?: readonly string[];
}

export type PeerChange = SessionChange | PrefixChange;

/** All but "move" take the peer's prefixes away. */
export type SessionChange =
  /** Takes the peer's handshakes, and keeps any session that there is. */
  | { readonly kind: "allow"; readonly key: string; readonly address: Address }
  /** "call" ends any session, and starts a handshake at once. "move" changes only the endpoint. */
  | {
      readonly kind: "call" | "move";
      readonly key: string;
      readonly address: Address;
      readonly endpoint: Endpoint;
    }
  | { readonly kind: "remove"; readonly key: string };

export interface PeerReport extends PeerSetting {
  /** Bytes since the peer was added. It is 0 until a handshake has completed. */
  readonly received: number;
}

const TIMEOUT_MS = 10_000;
const MAX_OUTPUT_BYTES = 32 << 20;
const NONE = "(none)";
/** Switching keepalives on sends one, which is the only way to ask for a handshake. */
const KEEPALIVE_SECONDS = 25;

export function generateKey(): Promise<string> {
  return run("wg", ["genkey"]);
}

export function showPrivateKey(device: string): Promise<string> {
  return run("wg", ["show", device, "private-key"]);
}

export async function setDevice(device: string, port: number, privateKey: string): Promise<void> {
  // `wg` opens a key by its path, which fails for the socket that Node.js gives a child as its input.
  const script = 'cat | wg set "$0" listen-port "$1" private-key /dev/stdin';
  await run("sh", ["-c", script, device, String(port)], privateKey);
}

/** Prefixes come last. One that is for a peer which the same changes set up afresh is given again afterwards anyway. */
export async function changePeers(device: string, changes: readonly PeerChange[]): Promise<void> {
  const ofSessions = changes.filter((change) => change.kind !== "prefix");
  const ofPrefixes = changes.filter((change) => change.kind === "prefix");
  if (ofSessions.length > 0) await run("wg", ["set", device, ...ofSessions.flatMap(argumentsOf)]);
  if (ofPrefixes.length > 0) await changePrefixes(device, ofPrefixes);
}

export async function showDevice(device: string): Promise<{ publicKey?: string; peers: PeerReport[] }> {
  const [own = [], ...rows] = (await run("wg", ["show", device, "dump"]))
    .split("\n")
    .map((line) => line.split("\t"));
  const peers = rows.map(([key = "", , endpoint = NONE, allowed = NONE, handshakeAt, received]) => ({
    key,
    ...parseAllowedIps(allowed),
    endpoint: parseEndpoint(endpoint),
    received: Number(handshakeAt) > 0 ? Number(received) : 0,
  }));
  return { publicKey: own[1] === NONE ? undefined : own[1], peers };
}

function parseAllowedIps(text: string): Pick<PeerSetting, "address" | "prefixes"> {
  const all = text === NONE ? [] : text.split(",");
  const hostOf = (prefix: string): Address => parseAddress(prefix.replace(/\/.*/, ""));
  const inner = all.find((each) => isInnerAddress(hostOf(each)));
  return { address: inner ? hostOf(inner) : 0n, prefixes: all.filter((each) => each !== inner) };
}

function argumentsOf(change: SessionChange): string[] {
  const peer = ["peer", change.key];
  const remove = [...peer, "remove"];
  if (change.kind === "remove") return remove;
  const allow = [...peer, "allowed-ips", formatAddress(change.address)];
  if (change.kind === "allow") return allow;
  const endpoint = ["endpoint", formatEndpoint(change.endpoint)];
  if (change.kind === "move") return [...peer, ...endpoint];
  return [...remove, ...allow, ...endpoint, "persistent-keepalive", String(KEEPALIVE_SECONDS)];
}

/** Nothing for an address with a zone, which would mean nothing to another node. */
function parseEndpoint(text: string): Endpoint | undefined {
  const [, host, port] = /^\[?([\da-f.:]+)\]?:(\d+)$/.exec(text) ?? [];
  return host ? { address: parseAddress(host), port: Number(port) } : undefined;
}

function run(program: string, args: readonly string[], input?: string): Promise<string> {
  const { promise, resolve, reject } = Promise.withResolvers<string>();
  const options = { timeout: TIMEOUT_MS, maxBuffer: MAX_OUTPUT_BYTES };
  const child = execFile(program, args, options, (error, stdout, stderr) => {
    if (!error) resolve(stdout.trimEnd());
    else if (error.code === "ENOENT") reject(new Error("there is no `wg`: install wireguard-tools"));
    else reject(new Error(`wg failed: ${stderr.trim() || error.signal || error.code}`));
  });
  // If it ends without reading, its exit status says why.
  child.stdin?.on("error", () => {}).end(input);
  return promise;
}
