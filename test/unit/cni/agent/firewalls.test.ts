import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { findDefaultDenial, planEdits } from "../../../../cni/agent/firewalls/chains.ts";
import { parseListing } from "../../../../cni/agent/firewalls/legacy-tables.ts";
import { commentOf, NO_OPENINGS, openingsFor } from "../../../../cni/agent/firewalls/openings.ts";

const LINK = { port: 8060, servicePrefixes: [], own: [] };
const OPENINGS = openingsFor([LINK]);
const CHAINS = ["FORWARD", "a", "b"];

const tableOf = (policy, lines) =>
  parseListing("iptables", [`-P FORWARD ${policy}`, "-N a", "-N b", ...lines].join("\n"));

function denialOf(policy, ...rules) {
  const table = tableOf(
    policy,
    rules.map((it) => `-A ${it}`),
  );
  const denial = findDefaultDenial(table, table.baseChains[0]);
  return denial && `${denial.chain} ${denial.index}`;
}

test("only the ports that nodes use among themselves are opened", () => {
  const link = { ...LINK, encrypted: true, underlays: [0, 1, 99], listeners: ["udp/4754", "ip/47"] };
  assert.deepEqual(
    openingsFor([link]).input.map((it) => commentOf(it).split(": ")[1]),
    [
      "from pods",
      "udp 8060-8062",
      "udp 8068",
      "udp 8065-8067",
      "udp 9065-9067",
      "tcp 8062",
      "udp 4754",
      "protocol 47",
    ],
  );
  assert.deepEqual(openingsFor([]), NO_OPENINGS);
});

test("the default denial is found behind jumps, with its logging, and not in explicit rules", () => {
  const explicit = "FORWARD -d 192.0.2.1/32 -j DROP";
  assert.equal(denialOf("ACCEPT", explicit), undefined);
  assert.equal(denialOf("DROP", explicit, "FORWARD -j ACCEPT"), undefined);
  assert.equal(denialOf("DROP", explicit, "FORWARD -j a"), "FORWARD 2");
  assert.equal(denialOf("DROP", explicit, "FORWARD -j a", "a -m limit --limit 3/min -j LOG"), "FORWARD 1");
  assert.equal(denialOf("ACCEPT", 'FORWARD -m comment --comment "-j \\"a" -j REJECT'), "FORWARD 0");
  assert.equal(denialOf("ACCEPT", "FORWARD -g a", "a -s 192.0.2.1/32 -j DROP", "a -j DROP"), "a 1");
  assert.equal(denialOf("ACCEPT", explicit, "FORWARD -j a", "a -j LOG", "a -j DROP"), "FORWARD 1");
  assert.equal(
    denialOf("DROP", "FORWARD -j a", "a -m addrtype --dst-type LOCAL -j RETURN", "a -j DROP"),
    "FORWARD 1",
  );
});

/** Which rule decides on a packet to that address. Nothing if the chain ends first. */
function decidingRule(table, chain, address) {
  for (const rule of table.rules.get(chain) ?? []) {
    if (rule.words?.[0] === "-d" && rule.words[1] !== address) continue;
    if (["accept", "drop", "reject"].includes(rule.action)) return rule;
    const inner = rule.target && decidingRule(table, rule.target, address);
    if (inner || rule.action === "goto") return inner;
  }
}

function edited(table, openings) {
  const rules = new Map(table.rules);
  for (const { chain, index, remove, add } of planEdits(table, openings)) {
    const ours = add.map((it) => ({
      matches: "some",
      action: "accept",
      comment: commentOf(it),
      namesPods: true,
    }));
    const theirs = (rules.get(chain) ?? []).filter((rule) => !remove.includes(rule));
    rules.set(chain, theirs.toSpliced(index, 0, ...ours));
  }
  return { ...table, rules: new Map([...rules].filter(([, list]) => list.length > 0)) };
}

test("in any table, pods then pass, explicit rules still decide, and the edit is stable and can be undone", () => {
  const rulesOf = (chain, at) => {
    const jumps = CHAINS.slice(at + 1).flatMap((next) => [`-j ${next}`, `-g ${next}`]);
    const rule = fc.constantFrom(
      "-d banned -j DROP",
      "-d banned -j DROP",
      "-j LOG",
      "-j REJECT",
      "-j ACCEPT",
      ...jumps,
    );
    return fc.array(rule, { maxLength: 4 }).map((rules) => rules.map((it) => `-A ${chain} ${it}`));
  };
  const tables = fc
    .tuple(fc.constantFrom("ACCEPT", "DROP"), ...CHAINS.map(rulesOf))
    .map(([policy, ...chains]) => tableOf(policy, chains.flat()));
  const property = fc.property(tables, (table) => {
    const opened = edited(table, OPENINGS);
    assert.equal(decidingRule(opened, "FORWARD", "pod")?.action ?? table.baseChains[0].policy, "accept");
    const explicit = decidingRule(table, "FORWARD", "banned");
    if (explicit?.words[0] === "-d") assert.equal(decidingRule(opened, "FORWARD", "banned"), explicit);
    assert.deepEqual(planEdits(opened, OPENINGS), []);
    assert.deepEqual(edited(opened, NO_OPENINGS), table);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});
