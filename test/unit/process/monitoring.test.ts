import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { Gauge, Registry } from "prom-client";
import { serveMonitoring } from "../../../process/monitoring.ts";
import { eventually } from "../../support/eventually.ts";

const LIMIT = 64;
const NODE = "127.0.0.1";
const request = (path, connection = "close") =>
  `GET ${path} HTTP/1.1\r\nHost: node\r\nConnection: ${connection}\r\n\r\n`;

async function setUp(t) {
  const registry = new Registry();
  const server = await serveMonitoring({ host: NODE, port: 0, registry, whyNotReady: () => undefined });
  t.after(() => server.close().closeAllConnections());
  const dial = async (localAddress) => {
    const socket = connect({ host: NODE, port: server.address().port, localAddress }).on("error", () => {});
    await once(socket, "connect");
    return socket;
  };
  /** Opens idle connections, some more than the limit, and waits until the server has closed the excess. */
  const occupy = async (addressOf, kept) => {
    const sockets = [];
    for (let i = 0; i < LIMIT + 8; i++) sockets.push((await dial(addressOf(i))).resume());
    await eventually(() => assert.equal(sockets.filter(({ closed }) => !closed).length, kept));
  };
  return { registry, dial, occupy };
}

function ask(socket, requests) {
  socket.write(requests);
  return text(socket);
}

test("idle connections from many addresses neither refuse nor end the kubelet's probe", async (t) => {
  const { dial, occupy } = await setUp(t);
  const early = await dial(NODE);
  await occupy((i) => `127.0.1.${i + 1}`, LIMIT);
  for (const probe of [early, await dial(NODE)])
    assert.match(await ask(probe, request("/healthz")), /^HTTP\/1.1 200/);
});

test("one address's idle connections neither refuse nor end another's scrape", async (t) => {
  const { dial, occupy } = await setUp(t);
  const early = await dial("127.0.0.2");
  await occupy(() => "127.0.0.3", LIMIT - 1);
  for (const scrape of [early, await dial("127.0.0.2")])
    assert.match(await ask(scrape, request("/metrics")), /^HTTP\/1.1 200/);
});

test("requests that wait together share one collection of the metrics, and a later one gets its own", async (t) => {
  const { registry, dial } = await setUp(t);
  new Gauge({
    name: "collections",
    help: "So far.",
    registers: [registry],
    collect() {
      this.inc();
    },
  });
  const counts = async (requests) => (await ask(await dial(NODE), requests)).match(/(?<=^collections )\d+/gm);
  const several = request("/metrics", "keep-alive").repeat(3) + request("/metrics");
  assert.deepEqual(await counts(several), ["1", "1", "1", "1"]);
  assert.deepEqual(await counts(request("/metrics")), ["2"]);
});
