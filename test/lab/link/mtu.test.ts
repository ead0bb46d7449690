/** The MTU that the default link got from the lab's underlay. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { isOmni, lab, waitFor, withShares, workspace } from "../support/index.ts";
import { assertReaches, becomeDirect, FAMILIES, fullSize, settled } from "../support/link.ts";

const { spec } = await settled();
const [a, b] = await (await workspace()).startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);
const from = await a.network();

test("pods get the underlay's MTU less the link's headers, and full-size packets stay in the kernel", async () => {
  const { options, nodeFamilies } = lab.topology;
  const shim = isOmni ? 58 : { auto: 22, aero: 0 }[spec.encapsulation.type];
  assert.equal(spec.mtu, options.underlayMtu - (nodeFamilies[0] === 4 ? 28 : 48) - shim);
  assert.equal(await fullSize(from, 4), spec.mtu - 28);
  for (const family of FAMILIES) {
    await becomeDirect(a, b.address(family));
    const flags = ["-M", "do", "-s", `${await fullSize(from, family)}`];
    const echo = () => assertReaches(from, b.address(family), { count: 20, flags });
    await waitFor(
      "the path's size to be proven",
      async () => (await withShares(lab.nodes, echo))[1].kernel === 1,
    );
  }
});
