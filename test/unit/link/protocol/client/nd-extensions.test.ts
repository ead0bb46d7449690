/** The extensions of a link's `neighborDiscovery`, in the simulator. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../../../link/wire/nd/nd.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

for (const [routeInformation, exchanges] of [
  [true, 1],
  [false, 2],
]) {
  test(`with routeInformation ${routeInformation}, both families take ${exchanges} exchanges`, () => {
    const link = new Link({ authentication: "required", neighborDiscovery: { routeInformation } });
    const [a, b] = link.addPods();
    const { datagrams } = link.net.capture(
      (it) => a.client.isAt(it.from) && messageIn(it)?.kind === "predirect",
    );
    link.flow(a, b, { family: 6 });
    const { lost, relayed } = link.flow(a, b, { family: 4 });
    assert.deepEqual([lost, relayed === 0, datagrams.length], [0, routeInformation, exchanges]);
  });
}

test("a Server vouches for no list that has another's prefix", () => {
  const link = new Link({ clients: 3, neighborDiscovery: { routeInformation: true } });
  const [a, b, c] = link.addPods();
  const { datagrams } = link.net.capture(
    (it) => a.client.isAt(it.from) && messageIn(it)?.kind === "predirect",
    { lose: true },
  );
  link.flow(a, b, { count: 1 });
  const honest = messageIn(datagrams[0]);
  const theirs = { prefix: { address: c[4], length: 128 }, lifetimeSeconds: 0 };
  const passedOn = (routes) => {
    const predirect = buildNd({ ...honest, options: { ...honest.options, routes } });
    const payload = a.client.role.authenticator.sign(predirect, a.client.server.nodeId);
    const [sent] = a.client.server.role.receive(link.net.now, {
      underlay: 0,
      peer: a.client.endpoint,
      payload,
      hopLimit: 255,
      trafficClass: 0,
    });
    return messageIn(sent).options.routes?.length;
  };
  assert.deepEqual(
    [passedOn(honest.options.routes), passedOn([...honest.options.routes, theirs])],
    [2, undefined],
  );
});

test("DHCPv6 rides in one RS and one RA, whose PIO-X has the prefix, and a Server answers in the form that it is asked in", () => {
  const link = new Link({ authentication: "required", servers: 1 });
  const [modern, plain] = link.clients;
  link.configure({ neighborDiscovery: { dhcp: true } }, [modern, ...link.servers]);
  const { datagrams } = link.net.capture((it) => messageIn(it)?.kind === "dhcp");
  const pod = link.addPod(modern);
  const [solicitation, advertisement] = datagrams.splice(0).map(({ payload }) => parseIp(payload).payload);
  assert.deepEqual([solicitation[0], advertisement[0]], [133, 134]);
  const exclusive = advertisement.subarray(16 + 8 * advertisement[17]);
  assert.deepEqual([...exclusive.subarray(0, 4)], [3, 4, 64, 0x10]);
  assert.equal(exclusive.readBigUInt64BE(16), pod[6] >> 64n);
  link.addPod(plain);
  assert.deepEqual(
    datagrams.map(({ payload }) => parseIp(payload).protocol),
    [17, 17],
  );
});
