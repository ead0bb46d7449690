/** These functions run the `wg` tool, which configures the kernel's WireGuard and wireguard-go alike. */
import { execFile } from "node:child_process";
import {
  type Address,
  type Endpoint,
  formatAddress,
  formatEndpoint,
  parseAddress,
} from "../../wire/ip/address.ts";

/** Keys are in base64. */
export interface PeerSetting {
  readonly key: string;
  /** The only source that the peer may send from, and the only destination that leads to it. */
  readonly address: Address;
  readonly endpoint?: Endpoint;
}

export type PeerChange =
  /** Takes the peer's handshakes, and keeps any session that there is. */
  | ({ readonly kind: "allow" } & PeerSetting)
  /** Ends any session, and starts a handshake at once. */
  | ({ readonly kind: "call" } & Required<PeerSetting>)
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

export async function setDevice(device: string, port: number, privateKey: string): Promise<void> {
  // `wg` opens a key by its path, which fails for the socket that Node.js gives a child as its input.
  const script = 'cat | wg set "$0" listen-port "$1" private-key /dev/stdin';
  await run("sh", ["-c", script, device, String(port)], privateKey);
}

export async function changePeers(device: string, changes: readonly PeerChange[]): Promise<void> {
  await run("wg", ["set", device, ...changes.flatMap(argumentsOf)]);
}

export async function showDevice(device: string): Promise<{ publicKey?: string; peers: PeerReport[] }> {
  const [own = [], ...rows] = (await run("wg", ["show", device, "dump"]))
    .split("\n")
    .map((line) => line.split("\t"));
  const peers = rows.map(([key = "", , endpoint = NONE, allowed = NONE, handshakeAt, received]) => ({
    key,
    address: allowed === NONE ? 0n : parseAddress(allowed.replace(/\/.*/, "")),
    endpoint: parseEndpoint(endpoint),
    received: Number(handshakeAt) > 0 ? Number(received) : 0,
  }));
  return { publicKey: own[1] === NONE ? undefined : own[1], peers };
}

function argumentsOf(change: PeerChange): string[] {
  const peer = ["peer", change.key];
  const remove = [...peer, "remove"];
  if (change.kind === "remove") return remove;
  const allow = [...peer, "allowed-ips", formatAddress(change.address)];
  if (change.endpoint) allow.push("endpoint", formatEndpoint(change.endpoint));
  if (change.kind === "allow") return allow;
  return [...remove, ...allow, "persistent-keepalive", String(KEEPALIVE_SECONDS)];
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
