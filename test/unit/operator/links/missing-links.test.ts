import assert from "node:assert/strict";
import { test } from "node:test";
import { MissingLinks } from "../../../../operator/links/missing-links.ts";

test("a link that is created again keeps its ports from other links until its status has them", async () => {
  let notify;
  const cluster = {
    links: { onChange: (handler) => (notify = handler) },
    leases: { onChange() {} },
    leasesByLink: { get: () => [{ spec: { pod: { name: "web" } } }] },
    pods: { get: () => ({}) },
  };
  const missing = new MissingLinks({ cluster }, { wakeAfter() {} });
  const metadata = { name: "storage" };
  await missing.recover("storage", { port: 8070 });
  notify({ type: "added", object: { metadata } });
  assert.deepEqual(missing.awaited, ["storage"]);
  notify({ type: "updated", object: { metadata, status: { port: 8070 } } });
  assert.deepEqual(missing.awaited, []);
});
