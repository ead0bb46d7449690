/** Two judges of a flow: the Kubernetes documentation read naively, and an interpreter of our rules. */
import assert from "node:assert/strict";
import ipaddr from "ipaddr.js";

const PROTOCOLS = { ICMP: 1, TCP: 6, UDP: 17, SCTP: 132 };

function selects({ matchLabels = {}, matchExpressions = [] }, labels) {
  const tests = {
    In: (key, values) => values.includes(labels[key]),
    NotIn: (key, values) => !values.includes(labels[key]),
    Exists: (key) => key in labels,
    DoesNotExist: (key) => !(key in labels),
  };
  return (
    Object.keys(matchLabels).every((key) => labels[key] === matchLabels[key]) &&
    matchExpressions.every(({ key, operator, values }) => tests[operator](key, values))
  );
}

function within(address, cidr) {
  const [ip, network] = [ipaddr.parse(address), ipaddr.parseCIDR(cidr)];
  return ip.kind() === network[0].kind() && ip.match(network);
}

/** `from` and `to` are each {address, pod?}. Only pods with a veth are this node's to protect. */
export function specificationAllows({ policies, namespaces }, { from, to, protocol, port }) {
  const portMatches = (it) => {
    if ((it.protocol ?? "TCP") !== protocol) return false;
    if (it.port === undefined) return true;
    if (typeof it.port === "number") return port >= it.port && port <= (it.endPort ?? it.port);
    return to.pod?.ports.some(
      (own) => own.name === it.port && own.protocol === protocol && own.port === port,
    );
  };
  const peerMatches = ({ ipBlock, podSelector, namespaceSelector }, home, { address, pod }) => {
    if (ipBlock) return within(address, ipBlock.cidr) && !ipBlock.except.some((it) => within(address, it));
    if (!pod || !selects(podSelector ?? {}, pod.labels)) return false;
    return namespaceSelector ? selects(namespaceSelector, namespaces[pod.namespace]) : pod.namespace === home;
  };
  const passes = (pod, type, field, other) => {
    if (!pod?.veth) return true;
    const selecting = policies.filter(
      ({ metadata, spec }) =>
        metadata.namespace === pod.namespace &&
        spec.policyTypes.includes(type) &&
        selects(spec.podSelector, pod.labels),
    );
    const rules = selecting.flatMap(({ spec }) => spec[type.toLowerCase()] ?? []);
    return (
      selecting.length === 0 ||
      rules.some(
        (rule) =>
          (!rule[field]?.length || rule[field].some((peer) => peerMatches(peer, pod.namespace, other))) &&
          (!rule.ports?.length || rule.ports.some(portMatches)),
      )
    );
  };
  return (
    from.pod === to.pod || (passes(from.pod, "Egress", "to", to) && passes(to.pod, "Ingress", "from", from))
  );
}

const numberOf = (text) =>
  /^\d+$/.test(text)
    ? BigInt(text)
    : ipaddr
        .parse(text)
        .toByteArray()
        .reduce((sum, byte) => (sum << 8n) | BigInt(byte), 0n);

function listed(value, ranges) {
  return ranges.some((range) => {
    const [first, last = first] = range.split("-").map(numberOf);
    return numberOf(`${value}`) >= first && numberOf(`${value}`) <= last;
  });
}

/**
 * Runs a forwarded packet of an unjudged flow through the layout: its first, a `reply`, or one that is `untracked`.
 * It throws at any text that it does not know.
 */
export function layoutAllows(layout, { from, to, protocol, port }, kind = "first") {
  const [sender, receiver] = kind === "reply" ? [to, from] : [from, to];
  const devices = { iifname: sender.pod?.veth ?? "uplink", oifname: receiver.pod?.veth ?? "uplink" };
  const family = from.address.includes(":") ? "ip6" : "ip";
  const isTracked = kind !== "untracked";
  const isIn = (ip, { address }, operand) =>
    ip === family && listed(address, operand[0] === "@" ? layout.get(operand.slice(1)).entries : [operand]);
  const isService = (number, list) =>
    PROTOCOLS[protocol] === Number(number) && listed(port, list.match(/[\d-]+/g));
  let mark = 0;
  const conditions = [
    [/^iifname != "aero\*" oifname != "aero\*" /, () => !from.pod?.veth && !to.pod?.veth],
    [/^meta iif 0 /, () => false],
    [/^ct state new tcp flags & syn == 0 /, () => false],
    [/^ct direction reply /, () => kind === "reply"],
    [/^ct state invalid,untracked /, () => !isTracked],
    [/^([io]ifname) "(\w+)" /, (which, name) => devices[which] === name],
    [/^meta l4proto (\d+) th dport (\{[^}]+\}|\S+) /, isService],
    [
      /^meta l4proto (\d+) ct reply proto-src (\{[^}]+\}|\S+) /,
      (...service) => isTracked && isService(...service),
    ],
    [
      /^(ip6?) ([sd]addr) (\S+) /,
      (ip, field, operand) => isIn(ip, field === "saddr" ? sender : receiver, operand),
    ],
    [
      /^ct (original|reply) (ip6?) saddr (\S+) /,
      (tuple, ip, operand) => isTracked && isIn(ip, tuple === "original" ? from : to, operand),
    ],
    [/^meta mark & (\d+) (==|!=) 0 /, (bits, test) => ((mark & bits) === 0) === (test === "==")],
    [
      /^meta mark set meta mark ([&|]) (\d+) ?/,
      (operator, bits) => {
        mark = operator === "&" ? mark & bits : mark | bits;
        return true;
      },
    ],
    [/^counter name \w+ /, () => true],
  ];
  const evaluate = (rule) => {
    for (const [pattern, holds] of conditions) {
      const [text, ...groups] = pattern.exec(rule) ?? [];
      if (text) return holds(...groups) ? evaluate(rule.slice(text.length)) : undefined;
    }
    const [verb, first, second] = rule.split(" ");
    if (["accept", "drop", "return"].includes(rule)) return rule;
    if (rule === "goto note_judged") return "accept";
    if (["", "jump note_denial", "jump admit_judged"].includes(rule)) return undefined;
    if (verb === "goto") return traverse(first) ?? "return";
    if (verb === "jump") return traverse(first);
    assert.equal(first, "vmap", rule);
    const element = layout.get(second.slice(1)).entries.find((it) => it.startsWith(`"${devices[verb]}" : `));
    return element && evaluate(element.split(" : ")[1]);
  };
  const traverse = (chain) => {
    const verdict = layout.get(chain).entries.values().map(evaluate).find(Boolean);
    return verdict === "return" ? undefined : verdict;
  };
  return layout.size === 0 || traverse("postrouting") === "accept";
}
