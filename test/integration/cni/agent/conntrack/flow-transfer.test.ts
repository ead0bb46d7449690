/** A workload's conntrack entries, taken from one node's table and put into another's. One kernel plays both in turn. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { beforeEach, test } from "node:test";
import { pino } from "pino";
import { FlowTransfer } from "../../../../../cni/agent/conntrack/flow-transfer.ts";
import { parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const ADDRESSES = {
  ip: { workload: "10.0.0.1", backend: "10.0.0.2", service: "10.96.0.1", length: 32 },
  ip6: { workload: "fd00:1::1", backend: "fd00:2::1", service: "fd00:96::1", length: 128 },
};
for (const { length, ...addresses } of Object.values(ADDRESSES))
  for (const address of Object.values(addresses)) sh(`ip address add ${address}/${length} dev lo`);

beforeEach(() => sh("nft flush ruleset; conntrack -F"));

function allocation(name, more = {}, sandbox = {}) {
  const delegations = Object.values(ADDRESSES).map((it) => ({
    prefix: parsePrefix(`${it[name]}/${it.length}`),
  }));
  return { holder: { pod: { namespace: "shop", name, uid: name }, ...more }, delegations, sandbox };
}

/** The two agents' parts, joined directly. The backend is a pod of the node that `backendOn` names. */
function agents(backendOn?) {
  const [holder, standby] = [
    allocation("workload", { claim: "vm" }),
    allocation("workload", { claim: "vm" }, { standby: true }),
  ];
  const state = { list: undefined, answer: undefined, events: [] };
  const cluster = {
    flowExchange: { serve: (list) => (state.list = list), ask: async () => state.answer },
    warn: (_pod, reason, message) => state.events.push(`${reason}: ${message}`),
  };
  const agent = (node, own) => {
    const pods = [own, ...(backendOn === node ? [allocation("backend")] : [])];
    return new FlowTransfer({ store: { pods: () => pods }, cluster, log: pino({ enabled: false }) });
  };
  const [old, next] = [agent("old", holder), agent("new", standby)];
  old.review();
  return {
    state,
    list: async () => (state.answer = await state.list("workload")),
    fetch: () => next.fetch(standby),
    rejudge: () => next.rejudge(standby),
    release: () => old.release(holder),
  };
}

/** The workload calls the Service, which leads to the backend for this one connection only. */
async function callService(t, ip) {
  const { workload, backend, service } = ADDRESSES[ip];
  sh(`nft 'add table inet proxy; add chain inet proxy out { type nat hook output priority -100; }
    add rule inet proxy out ${ip} daddr ${service} tcp dport 80 dnat ${ip} to ${backend.includes(":") ? `[${backend}]` : backend}:8080
    add chain inet proxy in { type filter hook input priority 0; }; add rule inet proxy in ct state invalid drop'`);
  const listener = createServer().listen(8080, backend);
  await once(listener, "listening");
  const client = connect({ host: service, port: 80, localAddress: workload });
  const [[server]] = await Promise.all([once(listener, "connection"), once(client, "connect")]);
  t.after(() => {
    for (const socket of [client, server]) socket.destroy();
    listener.close();
  });
  sh("nft flush chain inet proxy out");
  return async () => {
    for (const [from, to] of [
      [server, client],
      [client, server],
    ]) {
      from.write("hello");
      assert.equal(`${await once(to, "data", { signal: AbortSignal.timeout(5000) })}`, "hello");
    }
  };
}

/** What each entry's initiator called. */
const called = () => [...sh("conntrack -L").matchAll(/^tcp .*? dst=(\S+)/gm)].map(([, address]) => address);

for (const ip of ["ip", "ip6"]) {
  test(`a connection through a Service keeps its backend on the new node (${ip})`, async (t) => {
    const speak = await callService(t, ip);
    const move = agents();
    await move.list();
    sh("conntrack -F");
    await move.fetch();
    await speak();
    assert.deepEqual(move.state.events, []);
  });
}

test("a backend's own node swaps the entry at the moment of the move, and not before", async (t) => {
  const { backend, service } = ADDRESSES.ip;
  const speak = await callService(t, "ip");
  const away = agents("old");
  await away.list();
  assert.deepEqual(called(), [service]);
  away.release();
  assert.deepEqual(called(), [backend]);

  const back = agents("new");
  back.state.answer = away.state.answer;
  const complete = await back.fetch();
  assert.deepEqual(called(), [backend]);
  complete();
  assert.deepEqual(called(), [service]);
  await speak();
});

test("after a move the workload's flows are judged again, and no others", async () => {
  const admitted = 0x0007_1007;
  const entries = [
    ["10.0.0.1", admitted],
    ["10.0.0.1", 0x0007_0001],
    ["10.0.0.7", admitted],
  ];
  for (const [port, [to, mark]] of entries.entries())
    sh(`conntrack -I -p udp -s 10.0.0.9 -d ${to} --sport 1 --dport ${port + 1} -t 60 -m ${mark}`);
  await agents().rejudge();
  const markOf = (port) => Number(/mark=(\d+)/.exec(sh(`conntrack -L -p udp --dport ${port}`))[1]);
  assert.deepEqual([1, 2, 3].map(markOf), [0x1007, 0x0007_0001, admitted]);
});

test("a list that cannot be used is reported, and does not stop the move", async () => {
  const move = agents();
  move.state.answer = "AAAA";
  (await move.fetch())();
  assert.match(move.state.events.join(), /^ConnectionsNotMoved: .*AeroClaim vm: 3 bytes are no list/);
});
