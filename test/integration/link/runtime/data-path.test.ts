/** What the agent says of the packets that cross user space on its node. */
import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { partialDataPath, UserSpaceRoles } from "../../../../link/runtime/client/data-path.ts";
import { at, maps, startRuntime } from "../datapath/frames.ts";

test("a Relay that runs and is not in the maps is named, after a grace and until it is", async (t) => {
  const [relay, farServer] = [at(4, 1, 8062), at(4, 2, 8060)];
  const listed = ({ address, port }) => [{ id: 1, addresses: [address], port }];
  const config = {
    addresses: [relay.address],
    settings: { servers: listed(farServer), relays: listed(relay) },
  };
  const roles = new UserSpaceRoles();
  const start = monotonicMillis();
  const faultsAt = (seconds) => {
    roles.check(start + seconds * 1000, maps, config);
    return roles.faults(start + seconds * 1000).join();
  };
  assert.deepEqual([faultsAt(0), faultsAt(6)], ["", ""], "it is listed, and does not run yet");

  for (const { port } of [relay, farServer]) {
    const socket = createSocket("udp4").bind(port);
    t.after(() => socket.close());
    await once(socket, "listening");
  }
  assert.equal(faultsAt(7), "");
  assert.match(faultsAt(13), /^the node's Relay forwards in user space[^']*$/);

  startRuntime("relay", relay);
  assert.deepEqual([faultsAt(14), faultsAt(25)], ["", ""]);
  faultsAt(60);
  assert.match(faultsAt(66), /Relay/, "an entry that nobody renews is an earlier process's");
});

test("an underlay that the kernel cannot encapsulate for is a partial data path, since bare packets stay", () => {
  assert.deepEqual(partialDataPath(0, { whyNoFastPath: "there is no IPv6" }, []), {
    mode: "partial",
    detail: "all but direct data in WireGuard goes through user space, since there is no IPv6",
  });
  assert.match(partialDataPath(0, {}, []).detail, /needs Linux 6.3/);
});
