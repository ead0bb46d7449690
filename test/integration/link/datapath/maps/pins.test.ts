/** An upgrade or a rollback keeps the maps only if both releases pin them under the same names. */
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { test } from "node:test";
import { Dispatcher } from "../../../../../link/datapath/dispatcher.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

test("the maps are pinned under the names of format 2", () => {
  Dispatcher.install();
  const names = `activities adaptations allowed_ips attachments bare_sources conntrack counters doors drop_reports drop_watch finishers formats forms grants
    mergers neighbors origins plain_senders ready realms reported reports routes silences slow_path_read slow_path_shares
    slow_path_written splitters stations tunnel_ranges tunnels underlays
    vxlan_devices`;
  assert.deepEqual(readdirSync("/sys/fs/bpf/aerolink/v2").sort(), names.split(/\s+/));
});
