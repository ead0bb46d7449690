/** The demo, from an installed package, in a lab of its own. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { labDown } from "../../../lab/lifecycle.ts";
import { statePath } from "../../../lab/state.ts";
import { attempt } from "../../../lab/support/run.ts";
import { install, pack, temporaryFolder } from "../../support/package.ts";

process.env.AEROLINK_LAB = "demo";

const work = temporaryFolder();

test("an installed aeroctl runs the demo from any folder, with what the checkout has built", async (t) => {
  t.after(() => labDown());
  const bin = await install.globally(await pack(work), work);
  const { code, stdout, stderr } = await attempt([join(bin, "aeroctl"), "demo"], { cwd: "/" });
  assert.equal(code, 0, stderr);
  assert.doesNotMatch(stderr, /Building|Making/);
  assert.match(stdout, /Requests: \d+ through a Server, then [1-9]\d* directly/);
  for (const family of ["IPv6", "IPv4"]) assert.match(stdout, new RegExp(`${family} +[\\d.]+ Gbit/s`));
  assert.equal(existsSync(statePath()), false);
});
