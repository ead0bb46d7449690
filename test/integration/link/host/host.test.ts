/** The life of a host's two loops: they start, repair, report failures, and end when told to. */
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { Registry } from "prom-client";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { Host } from "../../../../link/host/host.ts";
import { Pins } from "../../../../link/host/pins.ts";
import { serveProfiles } from "../../../../link/host/profile-exchange.ts";
import { ServerPoll } from "../../../../link/host/server-poll.ts";
import { parseStaticLink } from "../../../../link/host/static-link.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const sh = (script) => execSync(script, { encoding: "utf8" });
const log = pino({ level: "silent" });
const [key, otherKey] = [PrivateKey.generate(), PrivateKey.generate()];
const dispatcher = Dispatcher.install();

sh("ip link add wire up type veth peer name far; ip link set far up; ip address add 192.0.2.1/24 dev wire");

function staticHost(port, report = () => {}) {
  const hosts = [key, otherKey].map(({ publicKey }, index) => ({
    name: `host${index}`,
    publicKey: publicKey.text,
    addresses: [`192.0.2.${index + 1}`],
    prefixes: [`10.9.${index}.0/24`],
  }));
  const current = parseStaticLink(
    JSON.stringify({ link: "field", encryption: "none", port, hosts }),
    key.publicKey,
  );
  return new Host({ source: { current }, key, dispatcher, registry: new Registry(), log, report });
}

test("a host routes its link, puts a deleted route back, and leaves nothing when it is stopped", async (t) => {
  const states = [];
  const stop = new AbortController();
  t.after(() => stop.abort());
  const running = staticHost(8061, (state) => states.push(state)).run(stop.signal);
  const isRouted = () => assert.match(sh("ip route show proto 175"), /^10\.9\.1\.0\/24 /m);
  await eventually(isRouted);
  sh("ip route delete 10.9.1.0/24");
  await eventually(isRouted);
  assert.match(states[0], /^Waiting: /);
  assert.equal(new Set(states).size, states.length, "a state is reported only when it changes");

  stop.abort();
  await running;
  assert.doesNotMatch(sh("ip address; ip route show table all"), /10\.9\./);
});

test("a host whose Client cannot start gives up", async () => {
  await using squatter = createSocket("udp4").bind(8071);
  await once(squatter, "listening");
  await assert.rejects(staticHost(8071).run(new AbortController().signal), /8071|in use/);
});

test("a host that its Server refuses says why, and keeps asking until it is stopped", async (t) => {
  let asked = 0;
  const answer = () => ({ refused: `answer ${++asked}` });
  await using _ = await serveProfiles({ port: 8060, key: () => otherKey, answer, onFailedHandshake() {} });
  const folder = mkdtempSync(join(tmpdir(), "pins-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const pins = new Pins(folder, otherKey.publicKey);
  const poll = new ServerPoll({ names: ["127.0.0.1"], port: 8060, key, pins });
  const stop = new AbortController();
  t.after(() => stop.abort());
  const running = poll.run(stop.signal, { log });
  await eventually(() => assert.equal(poll.failure, "the Server refuses this host: answer 2"));
  stop.abort();
  await running;
});
