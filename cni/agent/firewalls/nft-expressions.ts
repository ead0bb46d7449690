/**
 * This file translates between nftables' expressions and the rules of chains.ts. iptables-nft adds xtables' matches
 * and targets.
 */
import { type Attributes, attribute } from "../../../link/datapath/netlink/message.ts";
import {
  buildExpression,
  type Expression,
  type NewRule,
  type NftRule,
} from "../../../link/datapath/netlink/netfilter/nftables-rules.ts";
import { PROTOCOL } from "../../../link/wire/ip/ip.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import type { Rule } from "./chains.ts";
import { commentOf, type Opening } from "./openings.ts";

// The attributes of each expression, and their values, from linux/netfilter/nf_tables.h.
const META = { register: 1, key: 2 } as const;
const META_KEY = { iifname: 6, oifname: 7, nfproto: 15, l4proto: 16, pkttype: 19 } as const;
const CMP = { register: 1, operator: 2, data: 3 } as const;
const OPERATOR = { equal: 0, unequal: 1, atMost: 3, atLeast: 5 } as const;
const PAYLOAD = { register: 1, base: 2, offset: 3, length: 4 } as const;
const PAYLOAD_BASE = { network: 1, transport: 2 } as const;
const IMMEDIATE = { register: 1, data: 2 } as const;
const DATA = { value: 1, verdict: 2 } as const;
const VERDICT = { code: 1, chain: 2 } as const;
const XTABLES = { name: 1, revision: 2, info: 3 } as const;
const REGISTER = { verdict: 0, first: 1 } as const;
const NFTA_CT_KEY = 2;
const NFT_CT_STATE = 0;
const NFTA_BITWISE_MASK = 4;
const NFTA_LIMIT_FLAGS = 5;
const CT_STATE_NEW = 0x8;
const NF_ACCEPT = 1;
const IPV4_PROTOCOL_OFFSET = 9;
const DESTINATION_PORT_OFFSET = 2;

const VERDICTS: Readonly<Record<number, Rule["action"]>> = {
  0: "drop",
  [NF_ACCEPT]: "accept",
  [-3]: "jump",
  [-4]: "goto",
  [-5]: "return",
};
const STATEMENTS: Readonly<Record<string, Rule["action"]>> = {
  reject: "reject",
  log: "log",
  "target REJECT": "reject",
  "target LOG": "log",
  "target NFLOG": "log",
};

export function describeRule({ expressions, comment }: NftRule): Rule {
  const conditions = new Set<Condition>();
  let action: Rule["action"] = "other";
  let target: string | undefined;
  for (const [at, expression] of expressions.entries()) {
    const name = nameOf(expression);
    const verdict = name === "immediate" && expression.data.within(IMMEDIATE.data).within(DATA.verdict);
    if (verdict) {
      action = VERDICTS[verdict.bytes(VERDICT.code)?.readInt32BE() ?? Number.NaN] ?? "other";
      target = verdict.text(VERDICT.chain);
    } else if (name === "match comment") comment = expression.data.text(XTABLES.info);
    else if (STATEMENTS[name]) action = STATEMENTS[name];
    else conditions.add(conditionOf(expression, expressions.slice(at + 1)));
  }
  // In an `inet` table, nft puts a test of the family before a reject that names its ICMP error.
  const isBroad = conditions.has("broad") || (conditions.has("family") && action !== "reject");
  const matches = conditions.has("some") ? "some" : isBroad ? "broad" : "all";
  const namesPods = expressions.some(
    (it) => it.name === "cmp" && comparedValue(it.data)?.toString().startsWith(INTERFACE_PREFIX),
  );
  return { matches, action, target, comment, namesPods };
}

/** `forIptables`: the table is iptables-nft's, and releases before 1.8.8 can read a port only in an xtables match. */
export function buildRule(opening: Opening, forIptables: boolean): NewRule {
  const accept = attribute.nested(DATA.verdict, attribute.be32(VERDICT.code, NF_ACCEPT));
  return {
    expressions: [
      ...buildMatch(opening, forIptables),
      buildExpression("counter"),
      buildExpression(
        "immediate",
        attribute.be32(IMMEDIATE.register, REGISTER.verdict),
        attribute.nested(IMMEDIATE.data, accept),
      ),
    ],
    comment: commentOf(opening),
    xtablesProtocol: forIptables && opening.kind === "ports" ? PROTOCOL[opening.protocol] : undefined,
  };
}

type Condition = Rule["matches"] | "family";

/** An expression that loads a value is judged together with those that follow and test it. */
function conditionOf(expression: Expression, [next, afterNext]: readonly Expression[]): Condition {
  const { data } = expression;
  const tests = (it: Expression | undefined, operator: number): it is Expression =>
    it?.name === "cmp" && it.data.be32(CMP.operator) === operator;
  const equals = tests(next, OPERATOR.equal) ? comparedValue(next.data)?.[0] : undefined;
  const ifTcpOrUdp = equals === PROTOCOL.tcp || equals === PROTOCOL.udp ? "broad" : "some";
  switch (nameOf(expression)) {
    case "counter":
    case "cmp":
    case "bitwise":
      return "all";
    case "limit":
      // The only flag turns it into `limit rate over`.
      return data.be32(NFTA_LIMIT_FLAGS) ? "some" : "broad";
    case "match limit":
      return "broad";
    case "meta": {
      const key = equals === undefined ? undefined : data.be32(META.key);
      if (key === META_KEY.l4proto) return ifTcpOrUdp;
      return key === META_KEY.nfproto ? "family" : key === META_KEY.pkttype ? "broad" : "some";
    }
    case "payload": {
      const [base, offset, length] = [PAYLOAD.base, PAYLOAD.offset, PAYLOAD.length].map((it) =>
        data.be32(it),
      );
      return base === PAYLOAD_BASE.network && offset === IPV4_PROTOCOL_OFFSET && length === 1
        ? ifTcpOrUdp
        : "some";
    }
    case "ct": {
      // `ct state new` matches the first packet of every flow.
      if (data.be32(NFTA_CT_KEY) !== NFT_CT_STATE || next?.name !== "bitwise") return "some";
      const states = next.data.within(NFTA_BITWISE_MASK).u32(DATA.value) ?? 0;
      return states & CT_STATE_NEW && tests(afterNext, OPERATOR.unequal) ? "all" : "some";
    }
    default:
      return "some";
  }
}

function nameOf({ name, data }: Expression): string {
  return name === "match" || name === "target" ? `${name} ${data.text(XTABLES.name)}` : name;
}

function comparedValue(cmp: Attributes): Buffer | undefined {
  return cmp.within(CMP.data).bytes(DATA.value);
}

function buildMatch(opening: Opening, forIptables: boolean): (Buffer | undefined)[] {
  switch (opening.kind) {
    case "pods":
      // With no zero at its end, a name matches as a prefix.
      return matchMeta(opening.direction === "from" ? "iifname" : "oifname", Buffer.from(INTERFACE_PREFIX));
    case "protocol":
      return matchMeta("l4proto", Buffer.of(opening.number));
    case "ports":
      return [
        ...matchMeta("l4proto", Buffer.of(PROTOCOL[opening.protocol])),
        ...(forIptables ? matchMultiport : matchPorts)(opening.first, opening.last),
      ];
  }
}

function matchMeta(key: keyof typeof META_KEY, value: Buffer): (Buffer | undefined)[] {
  return [
    buildExpression(
      "meta",
      attribute.be32(META.register, REGISTER.first),
      attribute.be32(META.key, META_KEY[key]),
    ),
    compare(OPERATOR.equal, value),
  ];
}

function matchPorts(first: number, last: number): (Buffer | undefined)[] {
  const bytesOf = (port: number): Buffer => Buffer.of(port >> 8, port & 0xff);
  const load = buildExpression(
    "payload",
    attribute.be32(PAYLOAD.register, REGISTER.first),
    attribute.be32(PAYLOAD.base, PAYLOAD_BASE.transport),
    attribute.be32(PAYLOAD.offset, DESTINATION_PORT_OFFSET),
    attribute.be32(PAYLOAD.length, 2),
  );
  if (first === last) return [load, compare(OPERATOR.equal, bytesOf(first))];
  return [load, compare(OPERATOR.atLeast, bytesOf(first)), compare(OPERATOR.atMost, bytesOf(last))];
}

/** The layout is `struct xt_multiport_v1`: flags, a count, 15 ports, and for each whether it starts a range. */
function matchMultiport(first: number, last: number): (Buffer | undefined)[] {
  const XT_MULTIPORT_DESTINATION = 1;
  const isRange = first !== last;
  const info = Buffer.alloc(48);
  info.set([XT_MULTIPORT_DESTINATION, isRange ? 2 : 1]);
  info.writeUInt16LE(first, 2);
  info.writeUInt16LE(isRange ? last : 0, 4);
  info.writeUInt8(Number(isRange), 32);
  return [
    buildExpression(
      "match",
      attribute.text(XTABLES.name, "multiport"),
      attribute.be32(XTABLES.revision, 1),
      attribute.bytes(XTABLES.info, info),
    ),
  ];
}

function compare(operator: number, value: Buffer): Buffer | undefined {
  return buildExpression(
    "cmp",
    attribute.be32(CMP.register, REGISTER.first),
    attribute.be32(CMP.operator, operator),
    attribute.nested(CMP.data, attribute.bytes(DATA.value, value)),
  );
}
