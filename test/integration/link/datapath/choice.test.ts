import assert from "node:assert/strict";
import { test } from "node:test";
import { drawSlot, flowHash } from "../../../../link/core/flow-hash.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import { at, FAR, maps, POD, POD_IFINDEX, run, startClient, TCP, tcp, unwrap } from "./frames.ts";

const EF = 46;
const FLOWS = Array.from({ length: 600 }, (_, index) => 1024 + index);

/** The Server has four paths, told apart by their ports. */
function startWithPaths() {
  const client = startClient(4);
  const paths = [0, 1, 2, 3].map((slot) => ({
    underlay: slot,
    peer: at(4, 2, 9000 + slot),
    mtu: 1500 - slot * 50,
    proven: slot < 3,
  }));
  const choose = (bulk, ef = bulk) =>
    client.table.setPaths(endpointId(client.server), {
      paths,
      choice: new Uint8Array(64).fill(bulk).fill(ef, EF, EF + 1),
    });
  return { ...client, choose };
}

const slotOf = (packet) => run("from_pod", packet).packet.payload.readUInt16BE(2) - 9000;

for (const family of [4, 6]) {
  const flow = (port, fields = {}) => tcp(POD[family], FAR[family], { ports: [port, 80], ...fields });

  test(`IPv${family}: the DSCP chooses the path, whatever the ECN bits`, () => {
    startWithPaths().choose(0b001, 0b100);
    const slots = [0, 3, 10 << 2, EF << 2, (EF << 2) | 2].map((trafficClass) =>
      slotOf(flow(1, { trafficClass })),
    );
    assert.deepEqual(slots, [0, 0, 0, 2, 2]);
  });

  test(`IPv${family}: flows spread evenly, as in the slow path, and a lost path moves only its own`, () => {
    const { choose } = startWithPaths();
    choose(0b111);
    const before = FLOWS.map((port) => slotOf(flow(port)));
    assert.deepEqual(
      before,
      FLOWS.map((port) => drawSlot(0b111, flowHash(parseIp(flow(port))))),
    );
    for (const slot of [0, 1, 2]) assert.ok(before.filter((it) => it === slot).length > FLOWS.length / 4);
    choose(0b101);
    for (const [index, port] of FLOWS.entries())
      assert.ok((before[index] === 1 ? [0, 2] : [before[index]]).includes(slotOf(flow(port))));
  });

  test(`IPv${family}: a pod's traffic class replaces the DSCP, keeps ECN, and chooses the path`, () => {
    const { choose, self } = startWithPaths();
    choose(0b001, 0b100);
    maps.attachments.set({ value: POD_IFINDEX }, { rolePort: self.port, marks: true, dscp: EF });
    const sent = flow(1, { trafficClass: (10 << 2) | 1 });
    const { packet } = run("from_pod", sent);
    assert.deepEqual([slotOf(sent), packet.trafficClass, unwrap(packet).trafficClass], [2, 0xb9, 0xb9]);
  });

  test(`IPv${family}: TCP is steered to the smallest proven path, since it may be moved there`, () => {
    startWithPaths().choose(0b001);
    const { packet } = run("from_host", flow(1, { flags: TCP.syn, options: "02042328" }));
    assert.equal(unwrap(packet).payload.readUInt16BE(22), 1400 - 28 - (family === 4 ? 40 : 60));
  });
}
