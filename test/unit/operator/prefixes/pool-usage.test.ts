import assert from "node:assert/strict";
import { test } from "node:test";
import { poolUsage } from "../../../../operator/prefixes/pool-usage.ts";
import { aPrefix } from "../../../support/fixtures/resources.ts";

function ready(name: string, cidr: string, available: number, spec = {}) {
  const prefix = aPrefix(name, cidr, { accepted: true, ...spec });
  return { ...prefix, status: { ...prefix.status, capacity: 256, available } };
}

const summary = (prefixes) =>
  poolUsage(prefixes).map(({ labels: { link, family, pool }, available, capacity }) =>
    [link, family, pool, `${available}/${capacity}`].join(" "),
  );

test("a second AeroPrefix gives a full pool room, and one that is not ready gives none", () => {
  const [full, more] = [ready("a", "10.0.0.0/24", 0), ready("b", "10.0.1.0/24", 200)];
  assert.deepEqual(summary([more, full]), ["default ipv4 a 200/512"]);
  assert.deepEqual(summary([full, aPrefix("b", "10.0.1.0/24")]), ["default ipv4 a 0/256"]);
});

test("room in another family, link, selection or owner does not hide a full pool", () => {
  assert.deepEqual(
    summary([
      ready("a", "fd00:1::/56", 0),
      ready("b", "10.0.0.0/24", 1),
      ready("c", "fd00:2::/56", 2, { link: "other" }),
      ready("d", "fd00:3::/56", 3, { namespaceSelector: { matchLabels: { team: "red" } } }),
      ready("e", "fd00:4::/56", 4, { dhcp: { servers: ["2001:db8::1"], port: 547 } }),
    ]),
    [
      "default ipv6 a 0/256",
      "default ipv4 b 1/256",
      "other ipv6 c 2/256",
      "default ipv6 d 3/256",
      "default ipv6 e 4/256",
    ],
  );
});
