import assert from "node:assert/strict";
import { test } from "node:test";
import { contains, covers, parseAddress, parsePrefix, prefixOf } from "../../../link/wire/ip/address.ts";
import { cluster, ping, waitFor, workspace } from "../support/index.ts";
import { fullSize } from "../support/link.ts";

const SERVE = { "aerolink.dev/serve-prefix": "true" };
const capabilities = ["NET_ADMIN", "SYS_ADMIN"];

const space = await workspace();
await space.kubectl(["apply", "--filename", `${import.meta.dirname}/../../../examples/nested-guest.yaml`]);
const [witness, small, large] = await space.startPods([
  { name: "witness", node: "c1-n1" },
  { name: "small", node: "c1-n2", capabilities, annotations: SERVE },
  {
    name: "large",
    node: "c1-n2",
    capabilities,
    annotations: { ...SERVE, "aerolink.dev/prefix-length": "56" },
  },
]);
const outside = await witness.network();

const sh = (pod, script) => pod.exec(["sh", "-ec", script]);
const answered = async (address, flags = []) => (await ping(outside, address, { flags })).length;

async function assertReachable(...addresses) {
  const flags = ["-s", `${await fullSize(outside, 6)}`];
  for (const address of addresses) assert.equal(await answered(address, flags), 3, address);
}

/** Gives the prefix that was delegated. dhclient stays running, in the pod's own file system. */
async function dhclient(pod, device, inside = "") {
  const files = `-lf /tmp/${device}.leases -pf /tmp/${device}.pid`;
  const leases = await sh(
    pod,
    `${inside} timeout 30 dhclient -6 -P ${files} ${device}; cat /tmp/${device}.leases`,
  );
  return /iaprefix (\S+)/.exec(leases)[1];
}

/** A nested namespace around the device that `create` gives to `$guest`, once it has configured itself. */
async function startGuest(pod, device, create) {
  const script = `unshare --net sleep infinity >/dev/null 2>&1 & guest=$!
    until [ "$(cat /proc/$guest/comm)" = sleep ]; do sleep 0.1; done
    ${create}; nsenter -n -t $guest sh -ec 'ip link set lo up; ip link set ${device} up'; echo $guest`;
  const inside = `nsenter -n -t ${(await sh(pod, script)).trim()}`;
  const show = `${inside} ip -6 address show ${device} scope global -tentative`;
  const address = await waitFor("an address", async () => /inet6 (\S+)\//.exec(await sh(pod, show))?.[1]);
  assert.ok(contains(prefixOf(parseAddress(pod.address(6)), 64), parseAddress(address)));
  return { inside, address };
}

test("dhclient in a pod with a lone /64 gets that /64, which a macvlan guest can still use", async () => {
  const macvlan = "ip link add guest0 link eth0 netns $guest type macvlan mode bridge";
  const guest = await startGuest(small, "guest0", macvlan);
  await assertReachable(guest.address);

  const delegated = await dhclient(small, "eth0");
  assert.equal(delegated, small.prefixes[1]);
  const taken = delegated.replace("/64", "99");
  await sh(small, `ip address add ${taken}/128 dev lo`);
  await assertReachable(taken, guest.address, small.address(6), small.address(4));
  assert.match(await sh(small, `${guest.inside} ping -c 5 -i 0.1 ${small.address(6)}`), / 5 received/);
});

test("dhclient in a pod and in a bridged guest get parts of a /56, until they release them", async () => {
  const own = await dhclient(large, "eth0");
  const bridged = `ip link add br0 up type bridge; ip link set eth0 master br0
    ip link add port0 up master br0 type veth peer name guest0 netns $guest`;
  const guest = await startGuest(large, "guest0", bridged);
  const guests = await dhclient(large, "guest0", guest.inside);
  assert.notEqual(own, guests);
  for (const cidr of [own, guests]) assert.ok(covers(parsePrefix(large.prefixes[1]), parsePrefix(cidr)));

  const [first, second] = [own, guests].map((cidr) => cidr.replace("/64", "1"));
  await sh(large, `ip address add ${first}/128 dev lo; ${guest.inside} ip address add ${second}/128 dev lo`);
  await assertReachable(first, second, guest.address, large.address(6));
  assert.match(await sh(large, `ping -c 3 -i 0.1 ${second}`), / 3 received/);

  await sh(large, `${guest.inside} dhclient -6 -P -r -lf /tmp/guest0.leases -pf /tmp/guest0.pid guest0`);
  await waitFor("the route to go", async () => (await answered(second)) === 0);
});

test("the example's guest is reachable at both of its addresses", async () => {
  const addresses = await waitFor("the guest's addresses", async () => {
    const found = (await cluster.kubectl([space.flag, "logs", "nested-guest"])).match(/\S+(?=\/(64|128))/g);
    return found?.length === 2 && found;
  });
  await assertReachable(...addresses);
});
