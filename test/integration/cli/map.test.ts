import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { renderPage } from "../../../cli/inspect/map/page.ts";
import { openPage } from "../../support/browser.ts";

const ODD = `"'></title></text></svg><img src=x onerror=alert(1)><script>alert(2)</script>&amp;`;

test("in a browser, names stay text, no two boxes overlap, and a click shows one node's paths", async (t) => {
  const nodes = Array.from({ length: 20 }, (_, index) => ({
    id: `n${index}`,
    role: "client",
    name: `node-${index}`,
  }));
  const odd = { id: ODD, role: "client", name: ODD, trouble: ODD };
  const server = { id: "s", role: "server", name: "node-0" };
  const path = (from, to, rest) => ({
    from,
    to,
    underlay: "eth0",
    state: "up",
    mtu: 1500,
    roundTripMs: 1,
    ...rest,
  });
  const model = {
    link: ODD,
    time: ODD,
    clusters: [
      { name: "home", ranges: ["10.244.0.0/16"], stations: [server, ...nodes] },
      { name: ODD, trouble: ODD, ranges: [ODD], stations: [odd] },
    ],
    paths: [
      ...nodes.map(({ id }) => path(id, "s")),
      path("n3", ODD, { underlay: ODD, state: "down", isDirect: true }),
    ],
  };
  const folder = mkdtempSync(join(tmpdir(), "map-"));
  t.after(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, "map.html"), renderPage(model));
  const { page, complaints } = await openPage(t, join(folder, "map.html"));

  assert.equal(await page.title(), `Aerolink: link ${ODD}`);
  assert.equal(await page.locator(".node.faulty title").textContent(), `Node ${ODD}: ${ODD}`);
  assert.deepEqual(await page.locator("tr.down td").allTextContents(), [
    "Node node-3",
    `Node ${ODD} (${ODD})`,
    ODD,
    "down",
    "",
    "",
  ]);
  assert.deepEqual([await page.locator("img").count(), await page.locator("script").count()], [0, 1]);

  const boxes = await Promise.all((await page.locator(".node rect").all()).map((it) => it.boundingBox()));
  const overlap = (a, b) => a !== b && Math.abs(a.x - b.x) < a.width && Math.abs(a.y - b.y) < a.height;
  assert.deepEqual([boxes.length, boxes.filter((a) => boxes.some((b) => overlap(a, b)))], [22, []]);

  const rowsShown = () => page.locator("tbody tr:visible").count();
  assert.equal(await rowsShown(), 21);
  await page.locator('.node[data-id="n3"]').click();
  assert.equal(await rowsShown(), 2);
  await page.locator(".node.faulty").press("Enter");
  assert.equal(await rowsShown(), 1);
  assert.deepEqual(complaints, []);
});
