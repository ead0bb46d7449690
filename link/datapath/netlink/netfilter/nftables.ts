/** What we ask of nftables over netlink, about `inet` tables. Our own tables are written with nft(8). */
import { Attributes, attribute, type Request } from "../message.ts";
import { NETFILTER_HEADER_BYTES, Netfilter } from "./netfilter.ts";

const NFPROTO_INET = 1;
const SUBSYSTEM = 10 << 8; // NFNL_SUBSYS_NFTABLES
const NFT_MSG_DELTABLE = SUBSYSTEM | 2;
const NFT_MSG_GETRULE = SUBSYSTEM | 7;
const NFT_MSG_GETSETELEM = SUBSYSTEM | 13;
const NFT_MSG_GETGEN = SUBSYSTEM | 16;
const NFT_MSG_GETOBJ = SUBSYSTEM | 19;
const NFTA_GEN_ID = 1;
/** Tables, rules, elements and objects all give the table in attribute 1, and the name of a chain, set or object in 2. */
const NFTA_TABLE = 1;
const NFTA_NAME = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS = 3;
const NFTA_LIST_ELEM = 1;
const NFTA_SET_ELEM_KEY = 1;
const NFTA_DATA_VALUE = 1;
const NFTA_OBJ_TYPE = 3;
const NFTA_OBJ_DATA = 4;
const NFTA_COUNTER_PACKETS = 2;
const NFT_OBJECT_COUNTER = Buffer.of(0, 0, 0, 1);

/** A number that changes whenever anyone changes any table of this network namespace, if the kernel tells. */
export function nftablesGeneration(): number | undefined {
  using netfilter = new Netfilter();
  return readGeneration(netfilter);
}

/** The same on a socket that stays open. Closing one waits for any transaction under way, and asking does not. */
export function readGeneration(netfilter: Netfilter): number | undefined {
  const request: Request = { type: NFT_MSG_GETGEN, mode: "once", parts: [] };
  const [payload] = netfilter.ask("read nftables' generation", NFPROTO_INET, request);
  return payload && new Attributes(payload, NETFILTER_HEADER_BYTES).be32(NFTA_GEN_ID);
}

/** 0 if there is no such table. */
export function countRules(table: string): number {
  const parts = [attribute.text(NFTA_TABLE, table)];
  return ask(`list the rules of ${table}`, { type: NFT_MSG_GETRULE, mode: "dump", parts }).length;
}

/** The rules of a chain, undecoded. Empty if there is no such chain. */
export function dumpRules(table: string, chain: string): Buffer {
  const parts = [attribute.text(NFTA_TABLE, table), attribute.text(NFTA_NAME, chain)];
  return Buffer.concat(ask(`list the rules of ${chain}`, { type: NFT_MSG_GETRULE, mode: "dump", parts }));
}

/** Whether each of the sets has the key that is given for it. This is quick however large they are. */
export function hasElements(table: string, keys: readonly (readonly [set: string, key: Buffer])[]): boolean {
  using netfilter = new Netfilter();
  return keys.every(([set, key]) => {
    const element = attribute.nested(NFTA_SET_ELEM_KEY, attribute.bytes(NFTA_DATA_VALUE, key));
    const parts = [
      attribute.text(NFTA_TABLE, table),
      attribute.text(NFTA_NAME, set),
      attribute.nested(NFTA_SET_ELEM_LIST_ELEMENTS, attribute.nested(NFTA_LIST_ELEM, element)),
    ];
    const request: Request = { type: NFT_MSG_GETSETELEM, mode: "once", parts };
    return netfilter.ask(`look into ${set}`, NFPROTO_INET, request).length > 0;
  });
}

/** The elements of a set or map, undecoded: names stand in them as text. Empty if there is no such set. */
export function dumpElements(table: string, set: string): Buffer {
  const parts = [attribute.text(NFTA_TABLE, table), attribute.text(NFTA_NAME, set)];
  return Buffer.concat(ask(`list the elements of ${set}`, { type: NFT_MSG_GETSETELEM, mode: "dump", parts }));
}

/** The packets of a named counter, if there is one. */
export function readCounter(table: string, name: string): number | undefined {
  const parts = [
    attribute.text(NFTA_TABLE, table),
    attribute.text(NFTA_NAME, name),
    attribute.bytes(NFTA_OBJ_TYPE, NFT_OBJECT_COUNTER),
  ];
  const [payload] = ask(`read counter ${name}`, { type: NFT_MSG_GETOBJ, mode: "once", parts });
  const data = payload && new Attributes(payload, NETFILTER_HEADER_BYTES).within(NFTA_OBJ_DATA);
  const packets = data?.bytes(NFTA_COUNTER_PACKETS);
  return packets && Number(packets.readBigUInt64BE());
}

/** It is no error if there is no such table. */
export function deleteTable(table: string): void {
  using netfilter = new Netfilter();
  const parts = [attribute.text(NFTA_TABLE, table)];
  netfilter.transact(`delete table ${table}`, NFPROTO_INET, { type: NFT_MSG_DELTABLE, mode: "once", parts });
}

function ask(operation: string, request: Request): Buffer[] {
  using netfilter = new Netfilter();
  return netfilter.ask(operation, NFPROTO_INET, request);
}
