import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describe, test } from "node:test";
import { pino } from "pino";
import { RouteAnnouncer } from "../../../../link/bgp/announcer.ts";
import { RouteAnnouncers } from "../../../../link/bgp/announcers.ts";
import { RouteCollector } from "../../../../link/bgp/collector.ts";
import { BGP_PROTOCOL } from "../../../../link/bgp/connections.ts";
import { METHODS, peerSettings } from "../../../../link/bgp/gobgp/api.ts";
import { Daemon } from "../../../../link/bgp/gobgp/daemon.ts";
import { buildPlainPath } from "../../../../link/bgp/gobgp/paths.ts";
import { asnOf, routerIdOf } from "../../../../link/bgp/peering.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { connectPinned } from "../../../../link/trust/tls.ts";
import { formatPrefix, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess();
for (const host of [1, 2, 3]) {
  execFileSync("ip", ["address", "add", `192.0.2.${host}/32`, "dev", "lo"]);
  execFileSync("ip", ["address", "add", `2001:db8::${host}/128`, "dev", "lo", "nodad"]);
}

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const delegation = (text, generation) => ({ prefix: parsePrefix(text), generation });
let nextPort = 8062;
const LOOPBACK_PORT = 7068;
const only = (own) => ({ own, accepted: [own.publicKey.text] });

/** Servers and Relays of one link. Links share addresses, and differ by port. */
function link(t) {
  const port = nextPort++;
  const key = PrivateKey.generate();
  const node = (id, ...addresses) => ({ id, addresses: addresses.map(parseAddress), port });
  const directory = () => {
    const runDir = mkdtempSync(join(tmpdir(), "bgp-"));
    t.after(() => rmSync(runDir, { recursive: true }));
    return runDir;
  };
  async function start(Role, self, peers, options) {
    const runDir = directory();
    const speaker = new Role({
      self,
      runDir,
      log,
      loopbackPort: LOOPBACK_PORT,
      keys: () => only(key),
      ...options,
    });
    await speaker.start();
    t.after(() => speaker.stop());
    speaker.configure(self, peers);
    return Object.assign(speaker, { pid: () => daemonPid(process.pid, runDir) });
  }
  async function relay(self, servers, options) {
    const routes = new Map();
    const withdrawn = [];
    const onRoute = (id, prefix, generation) => {
      const key = `${formatPrefix(prefix)} via ${id}`;
      assert.notEqual(routes.get(key), generation, `${key} was reported with no change`);
      if (generation === undefined) withdrawn.push(key);
      if (generation === undefined) routes.delete(key);
      else routes.set(key, generation);
    };
    const collector = await start(RouteCollector, self, servers, { onRoute, ...options });
    const has = (expected) => eventually(() => assert.deepEqual(Object.fromEntries(routes), expected));
    return Object.assign(collector, { routes, withdrawn, has });
  }
  return { port, key, node, directory, relay, server: (...args) => start(RouteAnnouncer, ...args) };
}

function daemonPid(parent, runDir) {
  const children = readFileSync(`/proc/${parent}/task/${parent}/children`, "utf8").trim().split(" ");
  const pid = children.find((child) => readFileSync(`/proc/${child}/cmdline`, "utf8").includes(runDir));
  assert.ok(pid, "gobgpd is not running");
  return Number(pid);
}

/** A Server with id 1 whose one route has reached a Relay with id 2. */
async function converged(t, relayOptions) {
  const net = link(t);
  const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
  const [server, relay] = [await net.server(s, [r]), await net.relay(r, [s], relayOptions)];
  server.announce(delegation("10.244.0.1/32", 5));
  await relay.has({ "10.244.0.1/32 via 1": 5 });
  return { ...net, s, r, announcer: server, collector: relay };
}

describe("BGP between Servers and Relays", { concurrency: 4 }, () => {
  for (const [name, serverAt, relayAt] of [
    ["over IPv4", ["192.0.2.1"], ["192.0.2.2"]],
    ["over IPv6", ["2001:db8::1"], ["2001:db8::2"]],
    ["at one IPv4 address", ["192.0.2.1"], ["192.0.2.1"]],
    ["at one IPv6 address", ["2001:db8::1"], ["2001:db8::1"]],
    ["on loopback", ["127.0.0.1"], ["127.0.0.1"]],
    ["when they prefer different families", ["2001:db8::1", "192.0.2.1"], ["192.0.2.2", "2001:db8::2"]],
  ]) {
    test(`routes of both families come, change and go ${name}`, async (t) => {
      const net = link(t);
      const [s, r] = [net.node(94_967_294, ...serverAt), net.node(1, ...relayAt)];
      const [server, relay] = [await net.server(s, [r]), await net.relay(r, [s])];
      server.announce(delegation("10.244.0.16/28", 1));
      server.announce(delegation("fd12:0:0:2a::/64", 2 ** 32 - 1));
      await relay.has({ [`10.244.0.16/28 via ${s.id}`]: 1, [`fd12:0:0:2a::/64 via ${s.id}`]: 2 ** 32 - 1 });
      assert.deepEqual([server.established(), relay.established()], [[r.id], [s.id]]);

      server.announce(delegation("10.244.0.16/28", 2));
      server.withdraw(parsePrefix("fd12:0:0:2a::/64"));
      await relay.has({ [`10.244.0.16/28 via ${s.id}`]: 2 });
      server.withdraw(parsePrefix("10.244.0.16/28"));
      await relay.has({});
    });
  }

  test("each Relay has every Server's path, until that Server stops or is removed", async (t) => {
    const net = link(t);
    const servers = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const relays = [net.node(3, "192.0.2.1"), net.node(4, "2001:db8::3", "192.0.2.3")];
    relays[1].port = nextPort++; // Both are in this one network namespace.
    const [one, two] = await Promise.all(servers.map((self) => net.server(self, relays)));
    const collectors = await Promise.all(relays.map((self) => net.relay(self, servers)));
    one.announce(delegation("10.244.0.1/32", 5));
    two.announce(delegation("10.244.0.1/32", 6));
    for (const relay of collectors) await relay.has({ "10.244.0.1/32 via 1": 5, "10.244.0.1/32 via 2": 6 });

    collectors[0].configure(relays[0], [servers[1]]);
    await collectors[0].has({ "10.244.0.1/32 via 2": 6 });
    await two.stop();
    await collectors[0].has({});
    await collectors[1].has({ "10.244.0.1/32 via 1": 5 });
  });

  test("a Server whose daemon is killed announces what it has by then", async (t) => {
    const { announcer, collector } = await converged(t);
    announcer.announce(delegation("10.244.0.2/32", 6));
    process.kill(announcer.pid(), "SIGKILL");
    announcer.withdraw(parsePrefix("10.244.0.2/32"));
    announcer.announce(delegation("10.244.0.3/32", 7));
    await collector.has({ "10.244.0.1/32 via 1": 5, "10.244.0.3/32 via 1": 7 });
  });

  test("a Relay whose daemon is killed withdraws its routes, and learns them again", async (t) => {
    const { collector } = await converged(t);
    process.kill(collector.pid(), "SIGKILL");
    await collector.has({});
    await collector.has({ "10.244.0.1/32 via 1": 5 });
  });

  test("the session follows a change of address, id and port", async (t) => {
    const { node, announcer, collector } = await converged(t);
    const [s, r] = [node(7, "2001:db8::3"), { ...node(2, "2001:db8::2"), port: nextPort++ }];
    announcer.configure(s, [r]);
    collector.configure(r, [s]);
    await collector.has({ "10.244.0.1/32 via 7": 5 });
  });

  test("a Relay that stops withdraws nothing", async (t) => {
    const { announcer, collector } = await converged(t);
    await collector.stop();
    await eventually(() => assert.deepEqual(announcer.established(), []));
    assert.equal(collector.routes.size, 1);
  });

  test("thousands of routes arrive, and leave", async (t) => {
    const { announcer, collector } = await converged(t);
    const many = Array.from({ length: 5_000 }, (_, n) => delegation(`fd12:0:0:${n.toString(16)}::/64`, n));
    for (const route of many) announcer.announce(route);
    await eventually(() => assert.equal(collector.routes.size, 5_001));
    for (const { prefix } of many) announcer.withdraw(prefix);
    await collector.has({ "10.244.0.1/32 via 1": 5 });
  });

  test("a Relay drops a Server that goes over the route limit", async (t) => {
    const { announcer, collector } = await converged(t, { routeLimit: 2 });
    announcer.announce(delegation("10.244.0.2/32", 5));
    await collector.has({ "10.244.0.1/32 via 1": 5, "10.244.0.2/32 via 1": 5 });
    announcer.announce(delegation("10.244.0.3/32", 5));
    await collector.has({});
    assert.deepEqual(collector.established(), []);
  });

  test("a Server keeps within the route limit", async (t) => {
    const net = link(t);
    const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const server = await net.server(s, [r], { routeLimit: 2 });
    const relay = await net.relay(r, [s], { routeLimit: 2 });
    for (const text of ["10.244.0.1/32", "fd12::/64", "10.244.0.2/32"]) server.announce(delegation(text, 5));
    await relay.has({ "10.244.0.1/32 via 1": 5, "fd12::/64 via 1": 5 });
  });

  test("the daemons listen on loopback alone", async (t) => {
    const { announcer, collector } = await converged(t);
    const sockets = execFileSync("ss", ["-Hlntup"], { encoding: "utf8" }).split("\n");
    const ofDaemon = (pid) =>
      sockets.filter((line) => line.includes(`pid=${pid},`)).map((line) => line.split(/ +/)[4]);
    for (const speaker of [announcer, collector])
      assert.match(ofDaemon(speaker.pid()).join(), new RegExp(`^127[.0-9]+:${LOOPBACK_PORT}$`));
  });

  test("a caller at a Server's address gets no BGP without the link's key", async (t) => {
    const { port, key, collector } = await converged(t);
    const ends = { host: "192.0.2.2", port, localAddress: "192.0.2.1" };
    const heard = async (socket) => {
      const chunks = [];
      socket.on("error", () => {}).on("data", (chunk) => chunks.push(chunk));
      await new Promise((resolve) => socket.on("close", resolve));
      return Buffer.concat(chunks);
    };
    const marker = Buffer.alloc(16, 0xff);
    const keepalive = Buffer.concat([marker, Buffer.of(0, 19, 4)]);
    assert.ok(!(await heard(connect(ends).end(keepalive))).includes(marker));

    const tls = { ...ends, pinned: [key.publicKey.text], protocol: BGP_PROTOCOL };
    const stranger = await connectPinned({ ...tls, key: PrivateKey.generate() });
    assert.equal((await heard(stranger.socket)).length, 0);
    const holder = await connectPinned({ ...tls, key });
    const [open] = await once(holder.socket, "data");
    holder.socket.destroy();
    assert.deepEqual(open.subarray(0, 16), marker);
    assert.deepEqual([collector.established(), collector.withdrawn], [[1], []]);
  });

  test("callers that stay silent at a Server's address do not keep that Server out", async (t) => {
    const net = link(t);
    const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const relay = await net.relay(r, [s]);
    const ends = { host: "192.0.2.2", port: net.port, localAddress: "192.0.2.1" };
    const silent = Array.from({ length: 20 }, () =>
      connect(ends)
        .on("error", () => {})
        .resume(),
    );
    t.after(() => silent.map((socket) => socket.destroy()));
    await eventually(() => assert.equal(silent.filter(({ destroyed }) => !destroyed).length, 8));
    (await net.server(s, [r])).announce(delegation("10.244.0.1/32", 5));
    await relay.has({ "10.244.0.1/32 via 1": 5 });
  });

  test("a Server tells nothing to a Relay that lacks the link's key", async (t) => {
    const net = link(t);
    const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const other = { own: PrivateKey.generate(), accepted: [net.key.publicKey.text] };
    const relay = await net.relay(r, [s], { keys: () => other });
    const lines = [];
    const server = await net.server(s, [r], { log: pino({}, { write: (line) => lines.push(line) }) });
    server.announce(delegation("10.244.0.1/32", 5));
    await eventually(() => assert.match(lines.join(), /holds none of the pinned keys/));
    assert.deepEqual([server.established(), relay.established(), relay.routes.size], [[], [], 0]);
  });

  test("no route is lost while the key rotates, and a retired key's session ends", async (t) => {
    const net = link(t);
    const [a, b, r] = [net.node(1, "192.0.2.1"), net.node(3, "192.0.2.3"), net.node(2, "192.0.2.2")];
    let keys = only(net.key);
    const lines = [];
    const log = pino({}, { write: (line) => lines.push(line) });
    const relay = await net.relay(r, [a, b], { keys: () => keys, log });
    const server = await net.server(a, [r], { keys: () => keys });
    const next = PrivateKey.generate();
    const both = [next.publicKey.text, net.key.publicKey.text];
    const leftBehind = await net.server(b, [r], { keys: () => ({ own: net.key, accepted: both }) });
    server.announce(delegation("10.244.0.1/32", 5));
    leftBehind.announce(delegation("10.244.0.3/32", 5));
    await relay.has({ "10.244.0.1/32 via 1": 5, "10.244.0.3/32 via 3": 5 });
    const step = (now) => {
      keys = now;
      relay.configure(r, [a, b]);
      server.configure(a, [r]);
    };

    step({ own: next, accepted: both });
    await eventually(() => assert.match(lines.join(), /"peer":1,[^\n]*BGP session replaced/));
    step(only(next));
    server.announce(delegation("10.244.0.2/32", 6));
    await relay.has({ "10.244.0.1/32 via 1": 5, "10.244.0.2/32 via 1": 6 });
    assert.deepEqual([relay.established(), relay.withdrawn], [[1], ["10.244.0.3/32 via 3"]]);
  });

  test("when a Server's session is replaced, only the routes that it does not repeat are withdrawn", async (t) => {
    const { s, r, server, announcer, collector } = await converged(t);
    announcer.announce(delegation("10.244.0.2/32", 5));
    await collector.has({ "10.244.0.1/32 via 1": 5, "10.244.0.2/32 via 1": 5 });
    // A frozen daemon leaves its connection open, as a node that has lost power does.
    process.kill(announcer.pid(), "SIGSTOP");
    (await server(s, [r])).announce(delegation("10.244.0.1/32", 5));
    await collector.has({ "10.244.0.1/32 via 1": 5 });
    assert.deepEqual(collector.withdrawn, ["10.244.0.2/32 via 1"]);
  });

  /** GoBGP on the node's own address, as Servers and Relays ran it before BGP had TLS. */
  async function bareDaemon(t, net, self, peer) {
    const daemon = new Daemon(join(net.directory(), "gobgpd.sock"), log);
    t.after(() => daemon.stop());
    const isRelay = self.id === 2;
    const listening = isRelay ? { listenPort: net.port, listenAddresses: ["0.0.0.0"] } : { listenPort: -1 };
    await daemon.call(METHODS.startBgp, {
      global: { asn: asnOf(self.id), routerId: routerIdOf(self.id), ...listening },
    });
    const paths = [];
    await daemon.watch((event) => paths.push(...event.paths));
    await daemon.call(METHODS.addPeer, {
      peer: {
        conf: { neighborAddress: `192.0.2.${peer.id}`, peerAsn: asnOf(peer.id) },
        transport: { localAddress: `192.0.2.${self.id}`, passiveMode: isRelay, remotePort: net.port },
        ...peerSettings([4, 6], { connectRetry: 2, holdTime: 9, keepaliveInterval: 1 }),
      },
    });
    return { daemon, paths };
  }

  test("in an upgrade, a Relay takes plain BGP from a Server for as long as that one is listed as old", async (t) => {
    const net = link(t);
    const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const relay = await net.relay(r, [{ ...s, plainBgp: true }]);
    const { daemon } = await bareDaemon(t, net, s, r);
    await daemon.send(["10.244.0.1/32", "fd12::/64"].map((it) => buildPlainPath(parsePrefix(it), false)));
    await relay.has({ "10.244.0.1/32 via 1": 0, "fd12::/64 via 1": 0 });
    relay.configure(r, [s]);
    await relay.has({});
  });

  test("in an upgrade, a Server announces to a Relay that is listed as old", async (t) => {
    const net = link(t);
    const [s, r] = [net.node(1, "192.0.2.1"), net.node(2, "192.0.2.2")];
    const { paths } = await bareDaemon(t, net, r, s);
    const server = await net.server(s, [{ ...r, plainBgp: true }]);
    for (const text of ["10.244.0.1/32", "fd12::/64"]) server.announce(delegation(text, 5));
    const learned = () => paths.filter((it) => !it.isWithdraw).map((it) => it.nlri.prefix.prefix);
    await eventually(() => assert.deepEqual(learned().sort(), ["10.244.0.1", "fd12::"]));
  });

  test("a Relay whose port is taken fails to start, and says so", async (t) => {
    const net = link(t);
    const squatter = createServer().listen(net.port, "0.0.0.0");
    t.after(() => squatter.close());
    await once(squatter, "listening");
    await assert.rejects(net.relay(net.node(2, "192.0.2.2"), []), new RegExp(`already in use.*${net.port}`));
  });

  test("each set of Relays hears only its own prefixes, and all hear everything once the sets go", async (t) => {
    const net = link(t);
    const [s, a, b] = [1, 2, 3].map((id) => net.node(id, `192.0.2.${id}`));
    b.port = nextPort++;
    const options = { self: s, log, loopbackPort: LOOPBACK_PORT, keys: () => only(net.key) };
    const server = await RouteAnnouncers.start({ ...options, runDir: net.directory() });
    t.after(() => server.stop());
    const relays = [await net.relay(a, [s]), await net.relay(b, [s])];
    server.announce(delegation("10.0.0.1/32", 1));
    server.announce(delegation("10.1.0.1/32", 1));
    const sets = [a, b].map(({ id }, set) => ({
      set,
      relays: [id],
      prefixes: [parsePrefix(`10.${set}.0.0/16`)],
    }));
    server.configure(s, [a, b], sets);
    await relays[0].has({ "10.0.0.1/32 via 1": 1 });
    await relays[1].has({ "10.1.0.1/32 via 1": 1 });

    server.configure(s, [a, b]);
    for (const relay of relays) await relay.has({ "10.0.0.1/32 via 1": 1, "10.1.0.1/32 via 1": 1 });
  });

  test("the daemon dies with its parent", async (t) => {
    const runDir = link(t).directory();
    const script = `
      const { RouteAnnouncer } = await import(process.argv[1]);
      const log = { debug() {}, child: () => log };
      const options = { runDir: process.argv[2], log, loopbackPort: ${LOOPBACK_PORT}, keys() {} };
      await new RouteAnnouncer({ self: { id: 1, addresses: [] }, ...options }).start();
      console.log("started");`;
    const module = import.meta.resolve("../../../../link/bgp/announcer.ts");
    const parent = spawn(process.execPath, ["--input-type=module", "-e", script, module, runDir]);
    t.after(() => parent.kill());
    await once(parent.stdout, "data");
    const status = `/proc/${daemonPid(parent.pid, runDir)}/status`;
    parent.kill("SIGKILL");
    await eventually(() => assert.ok(!existsSync(status) || readFileSync(status, "utf8").includes("zombie")));
  });
});
