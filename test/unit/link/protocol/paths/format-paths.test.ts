/** A link's `encapsulation`, in the simulator. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { FORMATS, nameOf, secret } from "../../encap/formats.ts";
import { Link } from "../simulation/link.ts";
import { Nat } from "../simulation/nat.ts";

function setFormat(clients, encapsulation) {
  for (const client of clients) Object.assign(client, { encapsulation }).configure();
}

function twoPods(encapsulation, options = {}) {
  const link = new Link({ authentication: "required", ...options });
  setFormat(link.clients, encapsulation);
  const [a, b] = link.addPods();
  for (const family of [4, 6]) link.flow(a, b, { family, count: 20 });
  /** How many of a flow's packets were lost, and how many took the format. */
  const flow = (more = {}) => {
    a.client.frames = [];
    const { lost } = link.flow(a, b, { size: 700, gapMs: 1, ...more });
    return [lost, a.client.frames.filter(({ payload }) => payload.length >= 700).length];
  };
  return { link, a, b, flow };
}

for (const format of FORMATS.filter(({ fragmentation }) => fragmentation !== "inner")) {
  for (const outer of [4, 6]) {
    test(`every size crosses IPv${outer} in ${nameOf(format)}`, () => {
      const { link, a, b, flow } = twoPods(format, { outer, mtu: 3000, authentication: "none" });
      // SEAL fragments IPv4 packets that allow it, which only their destination puts together.
      const familyFor = (size) => (size % 2 || format.type === "seal" ? 6 : 4);
      assert.deepEqual(flow(), [0, 10]);
      for (let size = 1380; size <= 3000; size += size < 1510 ? 1 : 149)
        assert.equal(
          link.flow(a, b, { family: familyFor(size), size, count: 1, gapMs: 0 }).lost,
          0,
          `${size} bytes`,
        );
      assert.deepEqual(b.client.drops, {});
    });
  }
}

test("ends that change at different times lose nothing, and use the format only while both have it", () => {
  const { link, a, b, flow } = twoPods(FORMATS[0]);
  for (const [place, format] of [
    ...FORMATS.slice(2),
    { ...FORMATS[7], secret: Buffer.alloc(16) },
  ].entries()) {
    const [first, second] = place % 2 ? [a.client, b.client] : [b.client, a.client];
    for (const client of [first, second])
      assert.equal(
        flow({ count: 100, gapMs: 10, meanwhile: () => setFormat([client], format) })[0],
        0,
        nameOf(format),
      );
    assert.deepEqual(flow(), [0, 10], nameOf(format));
  }
  setFormat([b.client], undefined);
  flow({ count: 35, gapMs: 1000 });
  link.net.run(10);
  assert.deepEqual(flow(), [0, 0]);
});

test("a path that stops passing the format falls back in two seconds, and is tried less and less often", () => {
  const { a, flow } = twoPods({ type: "gue" });
  a.client.losesFrames = true;
  assert.ok(flow({ count: 300, gapMs: 10 })[0] <= 200);
  flow({ count: 60, gapMs: 1000 });
  assert.ok(a.client.frames.length <= 12, `${a.client.frames.length} probes`);
  a.client.losesFrames = false;
  flow({ count: 17, gapMs: 1000 });
  assert.deepEqual(flow(), [0, 10]);
});

for (const hidden of [0, 1]) {
  test(`with the ${hidden ? "receiver" : "sender"} behind a NAT, traffic arrives in the link's own format`, () => {
    const prepare = ({ clients, net }) =>
      net.nats.set(clients[hidden].endpoint.address, new Nat(net, parseAddress("203.0.113.1")));
    const { link, a, b, flow } = twoPods({ type: "gre-in-udp" }, { prepare });
    assert.deepEqual(flow({ count: 30, gapMs: 100 }), [0, 0]);
    assert.equal(link.flow(a, b).direct, 10);
  });
}

test("either end can restart, also with numbered packets", () => {
  for (const format of [{ type: "seal", seal: { integrity: true }, secret }, FORMATS[3]]) {
    const { a, b, flow } = twoPods(format);
    for (const { client } of [a, b]) {
      assert.equal(
        flow({ count: 80, gapMs: 100, meanwhile: () => client.restart({ keepTable: true }) })[0],
        0,
      );
      assert.deepEqual(flow(), [0, 10]);
    }
  }
});

test("a stranger's frame, and a neighbor's with another's source, are refused", () => {
  const { link, a, b, flow } = twoPods({ type: "ip-in-udp" });
  flow();
  const frame = a.client.frames.findLast(({ payload }) => payload.length === 700);
  const take = (change) => b.client.role.receive(link.net.now, { ...frame, ...change })[0];
  assert.equal(take({}).kind, "deliver");
  assert.equal(
    take({ peer: { ...frame.peer, address: parseAddress("192.0.2.77") } }).reason,
    "unknown_neighbor",
  );
  assert.equal(take({ payload: link.packet(b[6], b[6]) }).reason, "forged_source");
});
