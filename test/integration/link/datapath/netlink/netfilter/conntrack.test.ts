/** Reading and changing the kernel's table of connections. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { beforeEach, test } from "node:test";
import { forgetFlows, replaceMarks } from "../../../../../../link/datapath/netlink/netfilter/conntrack.ts";
import { parsePrefix } from "../../../../../../link/wire/ip/address.ts";
import { isolateThisProcess } from "../../../../../support/network-namespace.ts";

isolateThisProcess();

const conntrack = (args) => execFileSync("conntrack", args, { encoding: "utf8", stdio: "pipe" });

/** Adds a UDP entry for each set of options. Its source port is its place in the list, from 1. */
function insert(entries) {
  const lines = entries.map((options, i) => `-I -p udp -t 60 --sport ${i + 1} --dport 53 ${options}\n`);
  // It opens /dev/stdin, which must be a pipe for that.
  execFileSync("sh", ["-c", "cat | conntrack --load-file -"], { input: lines.join("") });
}

/** Each entry's mark, by its source port. */
function marks() {
  const entries = conntrack(["-L"]).matchAll(/sport=(\d+).* mark=(\d+)/g);
  return Object.fromEntries(entries.map(([, port, mark]) => [port, Number(mark)]));
}

beforeEach(() => conntrack(["-F"]));

test("only the chosen bits change, and only in marks that match, in both families and any zone", async () => {
  insert([
    `-s 10.0.0.1 -d 10.0.0.2 -m ${0x8001_00a1}`,
    `-s fd00::1 -d fd00::2 -m ${0x0002_00a1}`,
    `-s 10.0.0.1 -d 10.0.0.2 -m ${0x0003_00a1} --zone 7`,
    `-s 10.0.0.1 -d 10.0.0.2 -m ${0x0001_00a2}`,
  ]);
  await replaceMarks({ mark: 0xa1, mask: 0xffff }, { mark: 0xf000_0000, mask: 0xffff_0000 });
  assert.deepEqual(marks(), { 1: 0xf000_00a1, 2: 0xf000_00a1, 3: 0xf000_00a1, 4: 0x0001_00a2 });
});

test("a pod's flows are forgotten, whichever end began them, also behind a Service", async () => {
  insert([
    "-s 10.0.0.1 -d 10.0.0.2",
    "-s 10.0.0.2 -d 10.0.0.1",
    "-s 10.0.0.2 -d 10.96.0.1 --dst-nat 10.0.0.1",
    "-s fd00:0:0:1::5 -d fd00::2",
    "-s fd00::2 -d fd00:0:0:1::6",
    "-s 10.0.0.2 -d 10.0.0.3",
    "-s fd00::2 -d fd00:0:0:2::1",
  ]);
  await forgetFlows(["10.0.0.1/32", "fd00:0:0:1::/64"].map(parsePrefix));
  assert.deepEqual(Object.keys(marks()), ["6", "7"]);
});

test("a long table is read to its end, and other work goes on meanwhile", async () => {
  insert(Array.from({ length: 2000 }, (_, i) => `-s fd00:0:0:${i % 2}::1 -d fd01::2`));
  let turns = 0;
  let ticker = setImmediate(function tick() {
    turns++;
    ticker = setImmediate(tick);
  });
  await forgetFlows([parsePrefix("fd00:0:0:1::/64")]);
  clearImmediate(ticker);
  assert.equal(Object.keys(marks()).length, 1000);
  assert.ok(turns >= 10, `the event loop turned ${turns} times`);
});
