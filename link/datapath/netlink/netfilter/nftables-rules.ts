/**
 * Reads and edits single rules of any nftables table, as linux/netfilter/nf_tables.h lays them out. Unlike nft(8),
 * this reads no sets, so it also works on a table that a newer nft has written.
 */
import { Attributes, attribute, listAttributes } from "../message.ts";
import { NETFILTER_HEADER_BYTES, Netfilter } from "./netfilter.ts";

export interface TableId {
  readonly family: keyof typeof FAMILIES;
  readonly name: string;
}

export interface NftTable extends TableId {
  /** A table that is deleted and made again gets another. */
  readonly handle: bigint;
  /** Only the process that made it may change it. */
  readonly owned: boolean;
  readonly dormant: boolean;
}

export interface NftBaseChain {
  readonly table: TableId;
  readonly name: string;
  readonly hook: "input" | "forward";
  readonly policy: "accept" | "drop";
}

export interface Expression {
  /** Such as "meta", "cmp" or "immediate". */
  readonly name: string;
  readonly data: Attributes;
}

export interface NftRule {
  readonly chain: string;
  readonly handle: bigint;
  readonly expressions: readonly Expression[];
  readonly comment?: string;
}

export interface NewRule {
  readonly expressions: readonly (Buffer | undefined)[];
  readonly comment: string;
  /** The IP protocol that the rule matches, which some xtables extensions insist on being told. */
  readonly xtablesProtocol?: number;
}

const FAMILIES = { inet: 1, ip: 2, ip6: 10 } as const;
const FAMILY_NAMES = Object.keys(FAMILIES) as TableId["family"][];
const HOOKS: Readonly<Record<number, NftBaseChain["hook"]>> = { 1: "input", 2: "forward" };

const SUBSYSTEM = 10 << 8; // NFNL_SUBSYS_NFTABLES
const NFT_MSG = { getTable: 1, getChain: 4, newRule: 6, getRule: 7, deleteRule: 8 } as const;
const NFTA_TABLE = { name: 1, flags: 2, handle: 4 } as const;
const NFTA_CHAIN = { table: 1, name: 3, hook: 4, policy: 5, type: 7 } as const;
const NFTA_RULE = { table: 1, chain: 2, handle: 3, expressions: 4, compat: 5, position: 6, user: 7 } as const;
const NFTA_RULE_COMPAT = { protocol: 1, flags: 2 } as const;
const NFTA_EXPR = { name: 1, data: 2 } as const;
const NFTA_HOOK_HOOKNUM = 1;
const NFTA_LIST_ELEM = 1;
const NFT_TABLE_F_DORMANT = 0x1;
const NFT_TABLE_F_OWNER = 0x2;
const NF_DROP = 0;
/** nft and iptables keep a rule's comment in its user data, as a type, a length and text that ends in a zero. */
const UDATA_COMMENT = 0;

export function listTables(): NftTable[] {
  using netfilter = new Netfilter();
  const request = { type: SUBSYSTEM | NFT_MSG.getTable, mode: "dump", parts: [] } as const;
  return FAMILY_NAMES.flatMap((family) =>
    netfilter.ask("list nftables' tables", FAMILIES[family], request).map((payload) => {
      const attributes = attributesOf(payload);
      const flags = attributes.be32(NFTA_TABLE.flags) ?? 0;
      return {
        family,
        name: attributes.text(NFTA_TABLE.name) ?? "",
        handle: attributes.bytes(NFTA_TABLE.handle)?.readBigUInt64BE() ?? 0n,
        owned: (flags & NFT_TABLE_F_OWNER) !== 0,
        dormant: (flags & NFT_TABLE_F_DORMANT) !== 0,
      };
    }),
  );
}

/** Whether that `inet` table has been switched off. It then keeps its rules, but no packet meets them. */
export function isDormant(table: string): boolean {
  return listTables().some(({ family, name, dormant }) => family === "inet" && name === table && dormant);
}

/** The filter chains at the input and forward hooks. kube-proxy may have many thousands of others, so this yields. */
export async function listFilterChains(): Promise<NftBaseChain[]> {
  const request = { type: SUBSYSTEM | NFT_MSG.getChain, mode: "dump", parts: [] } as const;
  const chains: NftBaseChain[] = [];
  for (const family of FAMILY_NAMES) {
    using netfilter = new Netfilter();
    for await (const payloads of netfilter.stream("list nftables' chains", FAMILIES[family], request))
      chains.push(...payloads.flatMap((payload) => parseFilterChain(family, attributesOf(payload)) ?? []));
  }
  return chains;
}

/** In the order in which each chain has them. */
export function listRules(table: TableId): NftRule[] {
  using netfilter = new Netfilter();
  const parts = [attribute.text(NFTA_RULE.table, table.name)];
  const request = { type: SUBSYSTEM | NFT_MSG.getRule, mode: "dump", parts } as const;
  return netfilter
    .ask(`list the rules of ${table.name}`, FAMILIES[table.family], request)
    .map((payload) => parseRule(attributesOf(payload)));
}

/** Puts it before the rule with that handle, or with none at the chain's end. Does nothing if that rule has gone. */
export function insertRule(table: TableId, chain: string, before: bigint | undefined, rule: NewRule): void {
  const comment = Buffer.from(`${rule.comment}\0`);
  const parts = [
    attribute.text(NFTA_RULE.table, table.name),
    attribute.text(NFTA_RULE.chain, chain),
    before === undefined ? undefined : attribute.bytes(NFTA_RULE.position, handleBytes(before)),
    attribute.nested(NFTA_RULE.expressions, ...rule.expressions),
    attribute.bytes(NFTA_RULE.user, Buffer.concat([Buffer.of(UDATA_COMMENT, comment.length), comment])),
    rule.xtablesProtocol === undefined
      ? undefined
      : attribute.nested(
          NFTA_RULE.compat,
          attribute.be32(NFTA_RULE_COMPAT.protocol, rule.xtablesProtocol),
          attribute.be32(NFTA_RULE_COMPAT.flags, 0),
        ),
  ];
  using netfilter = new Netfilter();
  netfilter.transact(`add a rule to ${table.family} ${table.name} ${chain}`, FAMILIES[table.family], {
    type: SUBSYSTEM | NFT_MSG.newRule,
    mode: before === undefined ? "append" : "create",
    parts,
  });
}

export function deleteRule(table: TableId, chain: string, handle: bigint): void {
  const parts = [
    attribute.text(NFTA_RULE.table, table.name),
    attribute.text(NFTA_RULE.chain, chain),
    attribute.bytes(NFTA_RULE.handle, handleBytes(handle)),
  ];
  using netfilter = new Netfilter();
  netfilter.transact(`delete a rule of ${table.family} ${table.name} ${chain}`, FAMILIES[table.family], {
    type: SUBSYSTEM | NFT_MSG.deleteRule,
    mode: "once",
    parts,
  });
}

export function buildExpression(name: string, ...data: (Buffer | undefined)[]): Buffer | undefined {
  return attribute.nested(
    NFTA_LIST_ELEM,
    attribute.text(NFTA_EXPR.name, name),
    attribute.nested(NFTA_EXPR.data, ...data),
  );
}

function parseFilterChain(family: TableId["family"], attributes: Attributes): NftBaseChain | undefined {
  if (attributes.text(NFTA_CHAIN.type) !== "filter") return undefined;
  const hook = HOOKS[attributes.within(NFTA_CHAIN.hook).be32(NFTA_HOOK_HOOKNUM) ?? 0];
  if (!hook) return undefined;
  return {
    table: { family, name: attributes.text(NFTA_CHAIN.table) ?? "" },
    name: attributes.text(NFTA_CHAIN.name) ?? "",
    hook,
    policy: attributes.be32(NFTA_CHAIN.policy) === NF_DROP ? "drop" : "accept",
  };
}

function parseRule(attributes: Attributes): NftRule {
  const user = attributes.bytes(NFTA_RULE.user);
  const elements = listAttributes(attributes.bytes(NFTA_RULE.expressions) ?? Buffer.alloc(0), 0);
  return {
    chain: attributes.text(NFTA_RULE.chain) ?? "",
    handle: attributes.bytes(NFTA_RULE.handle)?.readBigUInt64BE() ?? 0n,
    expressions: Array.from(elements, ([, element]) => {
      const expression = new Attributes(element, 0);
      return { name: expression.text(NFTA_EXPR.name) ?? "", data: expression.within(NFTA_EXPR.data) };
    }),
    comment: user?.[0] === UDATA_COMMENT ? user.toString("utf8", 2).split("\0", 1)[0] : undefined,
  };
}

function attributesOf(payload: Buffer): Attributes {
  return new Attributes(payload, NETFILTER_HEADER_BYTES);
}

function handleBytes(handle: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(handle);
  return bytes;
}
