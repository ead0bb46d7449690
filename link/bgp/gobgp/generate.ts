/**
 * This generator compiles GoBGP's .proto files into codecs for the messages that Aerolink uses. It takes the files
 * from the Go module that gobgpd is built from, so it needs Go. Its output is committed, so that lint, the type
 * check and the unit tests do not.
 */
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { compileRaw, type ProtoField, type ProtoSchema } from "pbf/compile";
import { resolve } from "pbf/resolve";

const MODULE = "github.com/osrg/gobgp/v4";

/** The fields to keep, by message. The decoder skips all others, which matters at a million routes. */
const USED: Readonly<Record<string, readonly string[]>> = {
  StartBgpRequest: ["global"],
  Global: ["asn", "router_id", "listen_port", "listen_addresses"],

  AddPolicyRequest: ["policy"],
  Policy: ["name", "statements"],
  Statement: ["name", "conditions", "actions"],
  Conditions: ["route_type"],
  Actions: ["route_action"],
  SetPolicyAssignmentRequest: ["assignment"],
  PolicyAssignment: ["direction", "policies", "default_action"],

  AddPeerRequest: ["peer"],
  DeletePeerRequest: ["address"],
  Peer: ["conf", "ebgp_multihop", "state", "timers", "transport", "afi_safis"],
  PeerConf: ["neighbor_address", "peer_asn"],
  EbgpMultihop: ["enabled", "multihop_ttl"],
  PeerState: ["session_state"],
  Timers: ["config"],
  TimersConfig: ["connect_retry", "hold_time", "keepalive_interval"],
  Transport: ["local_address", "passive_mode", "remote_port"],
  AfiSafi: ["config"],
  AfiSafiConfig: ["family", "enabled"],
  Family: ["afi", "safi"],

  AddPathStreamRequest: ["table_type", "paths"],
  Path: ["nlri", "pattrs", "is_withdraw", "family", "source_asn", "neighbor_ip"],
  NLRI: ["prefix"],
  IPAddressPrefix: ["prefix_len", "prefix"],
  Attribute: ["origin", "as_path", "next_hop", "large_communities"],
  OriginAttribute: [],
  AsPathAttribute: ["segments"],
  AsSegment: ["type", "numbers"],
  NextHopAttribute: ["next_hop"],
  LargeCommunitiesAttribute: ["communities"],
  LargeCommunity: ["global_admin", "local_data1", "local_data2"],

  WatchEventRequest: ["peer", "table", "batch_size"],
  "WatchEventRequest.Peer": [],
  "WatchEventRequest.Table": ["filters"],
  "WatchEventRequest.Table.Filter": ["type"],
  WatchEventResponse: ["peer", "table"],
  "WatchEventResponse.PeerEvent": ["peer"],
  "WatchEventResponse.TableEvent": ["paths"],
};

/** The contents of each generated file, by its path from the repository's root. */
export function generatedGobgpFiles(): Map<string, string> {
  const { Dir: folder, Version: version } = downloadModule();
  const file = join(folder, "proto/api/gobgp.proto");
  const schema = prune(parseProto(file, join(folder, "proto")), "");
  const [notice] = readFileSync(file, "utf8").split("\nsyntax =");
  const header = `// Made by \`npm run generate\` (link/bgp/gobgp/generate.ts). Do not edit.
// biome-ignore-all format: generated
// biome-ignore-all lint: generated
// biome-ignore-all assist: generated
//
// Derived from proto/api/*.proto of ${MODULE} ${version}.
// GoBGP is under the Apache License 2.0, and its gobgp.proto has this notice:
//
${notice}
`;
  return new Map([
    ["link/bgp/gobgp/generated/messages.js", header + compileRaw(schema)],
    ["link/bgp/gobgp/generated/messages.d.ts", header + compileRaw(schema, { dts: true })],
  ]);
}

/** Go takes the version from go.mod, and checks the download against go.sum. */
function downloadModule(): { Dir: string; Version: string } {
  const cwd = join(import.meta.dirname, "../../../image/programs");
  const env = { ...process.env, GOWORK: "off" };
  return JSON.parse(execFileSync("go", ["mod", "download", "-json", MODULE], { cwd, env, encoding: "utf8" }));
}

/** GoBGP imports protoc's timestamp.proto, which is not in the module. No field that we keep needs its contents. */
function parseProto(file: string, includes: string): ProtoSchema {
  const stubs = mkdtempSync(join(tmpdir(), "gobgp-proto-"));
  try {
    mkdirSync(join(stubs, "google/protobuf"), { recursive: true });
    writeFileSync(join(stubs, "google/protobuf/timestamp.proto"), 'syntax = "proto3";');
    return resolve(file, { paths: [includes, stubs] });
  } finally {
    rmSync(stubs, { recursive: true });
  }
}

/** Keeps what `USED` lists of a file or a message, and the enums that those fields have as their types. */
function prune(schema: ProtoSchema, path: string): ProtoSchema {
  const messages = (schema.messages ?? []).flatMap((message) => {
    const inner = path ? `${path}.${message.name}` : `${message.name}`;
    return inner in USED ? prune(message, inner) : [];
  });
  const fields = USED[path]?.map((name) => fieldOf(schema, name));
  const types = typesIn({ fields, messages });
  return {
    ...schema,
    fields,
    messages,
    enums: schema.enums?.filter(({ name = "" }) => types.includes(name)),
  };
}

/** The field gets its name in camel case, as in protobuf's JSON mapping. */
function fieldOf(message: ProtoSchema, name: string): ProtoField {
  const field = message.fields?.find((each) => each.name === name);
  if (!field) throw new Error(`GoBGP's message ${message.name} has no field ${name}`);
  return { ...field, name: name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase()) };
}

function typesIn({ fields = [], messages = [] }: ProtoSchema): string[] {
  return [...fields.map(({ type }) => type), ...messages.flatMap(typesIn)];
}
