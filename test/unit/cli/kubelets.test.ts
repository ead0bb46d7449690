import assert from "node:assert/strict";
import { test } from "node:test";
import { EVENTS } from "../../../api/kinds.ts";
import { kubeletFindings } from "../../../cli/inspect/health/kubelets.ts";

/** An API with three pages of one pending pod each. */
async function examine(events) {
  let pagesRead = 0;
  const api = {
    list: async (kind) => (kind === EVENTS ? events : []),
    async *pages() {
      for (const name of ["a", "b", "c"]) {
        pagesRead++;
        yield { items: [{ metadata: { namespace: "web", name, uid: name }, spec: { nodeName: "n1" } }] };
      }
    },
  };
  const findings = await kubeletFindings({ api, clients: [], links: [] });
  return { pagesRead, causes: findings.map(({ cause }) => cause) };
}

test("pending pods are read to the end only if some sandbox has failed", async () => {
  assert.deepEqual(await examine([]), { pagesRead: 1, causes: [] });
  assert.deepEqual(await examine([{ involvedObject: { uid: "c" }, message: "no prefix" }]), {
    pagesRead: 3,
    causes: ["pod web/c cannot start: no prefix"],
  });
});
