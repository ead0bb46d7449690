import assert from "node:assert/strict";
import { after, test } from "node:test";
import { PlainHost } from "../../../../lab/fixtures/hosts.ts";
import { ipBatch } from "../../../../lab/machine/network.ts";
import { firstHost, formatAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { becomeDirect, eventuallyReaches, patchOf } from "../../support/link.ts";
import { c2, lab, waitFor, workspaceIn } from "../support.ts";

const [pod] = await (await workspaceIn(c2)).startPods([{ name: "pod", node: "c2-n2" }]);
const { status } = await c2.get("aerolink", "default");
const edit = (omni) => patchOf(c2, "aerolink", "default", { spec: { omni } });
after(() => edit(null));

async function join(t, name, flags) {
  const host = new PlainHost(lab.host(name));
  t.after(() => c2.kubectl(["delete", "aeroclient", name, "--ignore-not-found"]));
  await host.enrol(c2);
  const joining = host.join(["--link-key", status.publicKeys[0], ...flags]);
  t.after(joining.stop);
  const address = async () =>
    formatAddress(firstHost(parsePrefix((await joining.says(/^Joined .* and (\S+) on/))[1])));
  return { ...joining, address };
}

/** As the site's routers would: the anycast address leads to a Server's node. */
async function routeAnycast(t, router, anycast, family) {
  const route = `${anycast} via ${lab.address(status.servers[1].node, family)}`;
  await ipBatch(router, [`route add ${route}`]);
  t.after(() => ipBatch(router, [`route delete ${route}`]));
}

test("two hops away and behind a NAT, a host finds a Server by anycast once the link answers there", async (t) => {
  await routeAnycast(t, lab.nat("h2").sandbox, "192.88.99.100", 4);
  const host = await join(t, "h2", ["--anycast"]);
  await host.says(/no Server answers at UDP 192\.88\.99\.100:8060/);
  await edit({ anycast: {} });
  const address = await host.address();
  await eventuallyReaches(lab.host("h2"), pod.address(4));
  await becomeDirect(pod, address);
});

test("a host that has found a Server by IPv6 anycast takes a new prefix as often as it is told", async (t) => {
  const anycast = "2002:c058:6364::ffff";
  await edit({ anycast: {} });
  await routeAnycast(t, lab.host("h1"), anycast, 6);
  const host = await join(t, "h1", ["--anycast", anycast, "--renumber-every", "10"]);
  const first = await host.address();
  await eventuallyReaches(await pod.network(), first);
  const second = await waitFor(
    "another prefix",
    async () => (await host.address()) !== first && host.address(),
  );
  await eventuallyReaches(await pod.network(), second);
  assert.equal((await c2.list("aeroleases", "--field-selector=spec.client=host:h1")).length, 2);
});
