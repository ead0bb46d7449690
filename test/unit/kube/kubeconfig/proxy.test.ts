import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { proxyFromEnvironment } from "../../../../kube/kubeconfig/proxy.ts";

const isExempt = (host, NO_PROXY) =>
  !proxyFromEnvironment(new URL(`https://${host}`), { HTTPS_PROXY: "proxy.test:3128", NO_PROXY });

test("NO_PROXY takes domains, addresses, ports and ranges", () => {
  for (const [host, exempting, others] of [
    [
      "api.corp.test",
      ["*", "corp.test", ".corp.test", "*.CORP.test", "api.corp.test:443"],
      ["", "orp.test", ".api.corp.test", "corp.test:80"],
    ],
    [
      "10.1.2.3:6443",
      ["10.0.0.0/8", "a, 10.1.2.3", "10.1.2.3:6443"],
      ["10.2.0.0/16", "2.3", "10.1.2.3:443", "::/0"],
    ],
    ["[fd00::1]", ["fd00::/8", "fd00:0::1", "[fd00::1]:443"], ["fd00::2", "0.0.0.0/0"]],
  ]) {
    assert.deepEqual(
      [...exempting, ...others].filter((entry) => isExempt(host, entry)),
      exempting,
    );
  }
});

test("no other entry hides the one that matches", () => {
  const property = fc.property(fc.string(), fc.oneof(fc.domain(), fc.ipV4()), (junk, host) =>
    isExempt(host, `${junk},${host}`),
  );
  fc.assert(property, { seed: 1 });
});
