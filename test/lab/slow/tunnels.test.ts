/** AeroTunnels: to Linux's own drivers on Debian's kernel, to OpenSSL, and to `aeroctl tunnel`. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { onNode } from "../../../lab/fixtures/extra-link.ts";
import { aeroctl } from "../../../lab/fixtures/hosts.ts";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { Guest } from "../../../lab/machine/guest.ts";
import { Metrics } from "../../../lab/probes/metrics.ts";
import { run, start } from "../../../lab/support/run.ts";
import { startBird } from "../../support/network/bird.ts";
import { capture, cluster, dropOnWire, lab, NAMESPACE, ping, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  conditionBecomes,
  eventuallyReaches,
  FAMILIES,
  growthOf,
  PORTS,
  settled,
} from "../support/link.ts";
import { serveRecords } from "../support/name-server.ts";
import { answers, serveOn, serverPod, sh } from "../support/services.ts";
import { applySecrets, applyTunnel, farEnd, KEY, relaysFollow, tunnelBecomes } from "../support/tunnels.ts";

const SITE = { 4: "198.51.100.1", 6: "2001:db8:100::1" };
const ROUTES = ["198.51.100.0/24", "2001:db8:100::/48"];
const HOSTS = { remote: "198.18.0.0/24", hosts: { prefix: "2001:db8:200::/64" } };
const LARGE = { flags: ["-s", "4000"] };
const h1 = lab.host("h1");
const onSite = (verb) => FAMILIES.map((family) => `ip address ${verb} ${SITE[family]} dev lo`).join(";");

// One Relay, since Linux has a device for each far address. A tunnel that stays keeps it from being replaced.
const rig = new UnderlayRig(lab);
const { spec: linkSpec } = await settled();
const RELAY = "c1-n2";
await applySecrets("aerolink-tunnel-secrets", { key: KEY });
await applyTunnel("anchor", { remote: "198.18.0.253", encapsulation: { type: "gue", port: 7000 } });
await rig.editLink({ relays: onNode(RELAY) });
const guest = await Guest.boot(lab);
after(async () => {
  await guest[Symbol.asyncDispose]();
  await cluster.kubectl(["delete", "aerotunnels", "--all"]);
  await cluster.kubectl(["delete", "secret", "aerolink-tunnel-secrets", `--namespace=${NAMESPACE}`]);
  await rig.patchLink({ relays: { ...linkSpec.relays, nodeSelector: null } });
  await relaysFollow(false);
  assert.doesNotMatch(await sh(lab.host(RELAY), "ip link"), /atun/);
});
const { status: link } = await relaysFollow(true);
const RANGE = {
  4: link.prefixes.find((it) => !it.includes(":")),
  6: link.prefixes.find((it) => it.includes(":")),
};
const pods = await (await workspace()).startPods([serverPod("far", "c1-n1"), serverPod("near", RELAY)]);
const [inFar, inNear] = await Promise.all(pods.map((pod) => pod.network()));

async function tunnel(t, spec, reason = "Unchecked") {
  t.after(() => cluster.kubectl(["delete", "aerotunnel", "site", "--ignore-not-found"]));
  await applyTunnel("site", spec);
  return reason && tunnelBecomes("site", reason);
}

/** Both pods and the site reach each other, also with packets that must be cut. */
async function assertTalks(site, families = FAMILIES, addresses = SITE) {
  for (const family of families) {
    for (const from of [inFar, inNear])
      await eventuallyReaches(from, addresses[family], { timeoutMs: 15_000 });
    await assertReaches(site, pods[0].address(family), { flags: ["-I", addresses[family]] });
    await waitFor(
      "a large echo",
      async () =>
        (await ping(inFar, addresses[family], { count: 1, flags: [...LARGE.flags, "-w", "1"] })).length === 1,
    );
  }
}

test("Linux's own drivers", async (t) => {
  const relay = { 4: lab.address(RELAY, 4), 6: lab.address(RELAY, 6) };
  const ends = (family) => `local ${guest.address(family)} remote ${relay[family]}`;
  const over = (port, kind = "fou") => `encap ${kind} encap-sport auto encap-dport ${port}`;
  await sh(guest, onSite("add"));
  assert.match(await guest.run(["uname", "-r"]), /^6\.1\./);

  for (const [name, encapsulation, families, device, listen, outer = 4] of [
    ["ipip", { type: "ip-in-ip" }, [4], `ipip ${ends(4)}`],
    ["sit", { type: "ip-in-ip" }, [6], `sit ${ends(4)}`],
    ["ip6tnl", { type: "ip-in-ip" }, [4, 6], `ip6tnl mode any encaplimit none ${ends(6)}`, undefined, 6],
    ["FOU, IPv4", { type: "ip-in-udp" }, [4], `ipip ${ends(4)} ${over(1022)}`, "port 1022 ipproto 4"],
    ["FOU, IPv6", { type: "ip-in-udp" }, [6], `sit ${ends(4)} ${over(1022)}`, "port 1022 ipproto 41"],
    ["GUE", { type: "gue" }, [4, 6], `sit mode any ${ends(4)} ${over(6080, "gue")}`, "port 6080 gue"],
    [
      "GRE over FOU",
      { type: "gre-in-udp", gre: { key: 42 } },
      [4, 6],
      `gre key 42 ${ends(4)} ${over(4754)}`,
      "port 4754 ipproto 47",
    ],
    [
      "GRE over FOU, with sequence numbers and checksums",
      { type: "gre-in-udp", gre: { sequence: true, checksum: true } },
      [4, 6],
      `gre seq csum ${ends(4)} ${over(4754)}`,
      "port 4754 ipproto 47",
    ],
  ]) {
    await t.test(name, async (t) => {
      const undo = [
        "ip link delete site",
        ...(listen ? [`ip fou del ${listen.split(" ").slice(0, 2).join(" ")}`] : []),
      ];
      t.after(() => sh(guest, undo.join(";")));
      const routes = families.map((family) => `ip route add ${RANGE[family]} dev site`);
      await sh(
        guest,
        [...(listen ? [`ip fou add ${listen}`] : []), `ip link add site up type ${device}`, ...routes].join(
          ";",
        ),
      );
      const { relays } = await tunnel(t, { remote: guest.address(outer), encapsulation, routes: ROUTES });
      await assertTalks(guest, families);
      if (relays[RELAY].dataPath === "userspace") return assert.ok(encapsulation.gre.sequence);
      const growth = await growthOf([RELAY], PORTS.relayMetrics, () =>
        assertReaches(inNear, SITE[families[0]]),
      );
      assert.deepEqual(
        ["kernel", "userspace"].map((path) => growth.sum("aerolink_packets_total", { path })),
        [6, 0],
      );
    });
  }

  await t.test("MPLS over FOU, with a label for each route", async (t) => {
    t.after(() =>
      sh(guest, "ip link delete site; ip fou del port 6635; ip -M route del 104; ip -M route del 106"),
    );
    await sh(
      guest,
      `ip fou add port 6635 ipproto 137; ip link add site up type ipip mode mplsip ${ends(4)} ${over(6635)}
      ip route add ${RANGE[4]} encap mpls 300 dev site; ip route add ${RANGE[6]} encap mpls 300/301 dev site
      sysctl -qw net.mpls.platform_labels=1000 net.mpls.conf.site.input=1
      ip -M route add 104 dev lo; ip -M route add 106 dev lo`,
    );
    const routes = ROUTES.map((prefix, place) => ({ prefix, labels: [[104], [106]][place] }));
    const encapsulation = { type: "mpls-in-udp", mpls: { routes, inboundLabels: [300, 301] } };
    await tunnel(t, { remote: guest.address(4), encapsulation, routes: ROUTES });
    await assertTalks(guest);
    const packets = await capture(lab.host(RELAY), () => assertTalks(guest), {
      filter: "udp port 6635",
      fields: ["mpls.label"],
    });
    assert.deepEqual(
      new Set(packets.flatMap(({ fields }) => fields["mpls.label"]?.join() ?? [])),
      new Set(["104", "106", "300", "300,301"]),
    );
  });

  await t.test("an ISATAP host gets its address and routes from a Relay", async (t) => {
    t.after(() => sh(guest, "ip link delete is0"));
    await tunnel(t, { ...HOSTS, encapsulation: { type: "ip-in-ip" } });
    assert.match(
      await cluster.aeroctl(["dns", "lab.test"]),
      new RegExp(`^isatap\\.lab\\.test\\. IN A ${relay[4]}$`, "m"),
    );
    await sh(
      guest,
      `ip tunnel add is0 mode isatap local ${guest.address(4)} ttl 64; ip tunnel prl prl-default ${relay[4]} dev is0
      sysctl -qw net.ipv6.conf.is0.accept_ra_rt_info_max_plen=64; ip link set is0 up; rdisc6 -1 fe80::5efe:${relay[4]} is0`,
    );
    const [, address] = /inet6 (2001:db8:200:\S+)\/64/.exec(await sh(guest, "ip -6 address show is0"));
    await assertTalks(guest, [6], { 6: address });
  });
});

test("on Linux 6.1, a host is a Client, with one family in the kernel", async (t) => {
  const state = ["--state-dir", "/run/host"];
  // Made outside, since the guest takes half a minute to start Node.js.
  const key = (await run(aeroctl(["host", "key", "--state-dir", h1.path("guest-state")]))).trim();
  await guest.run(["cp", "-a", h1.path("guest-state"), "/run/host"]);
  t.after(() => cluster.kubectl(["delete", "aeroclient", "guest"]));
  const flags = (
    await cluster.aeroctl(["host", "enrol", "guest", "--public-key", key, "--allow-unencrypted"])
  )
    .trim()
    .split(" ")
    .slice(2);
  const joined = Promise.withResolvers();
  const joining = start(
    guest.inNetwork([
      "sh",
      "-c",
      'echo $$ >/run/join.pid; exec timeout 400 "$@"',
      "sh",
      ...aeroctl(["join", ...flags, ...state, "--metrics-port", "9100"]),
    ]),
    { onLine: (line) => line.startsWith("Joined") && joined.resolve() },
  );
  t.after(() => Promise.all([joining.stop(), sh(guest, "kill $(cat /run/join.pid)")]));
  assert.equal(await Promise.race([joined.promise, joining.outcome]), undefined);
  const shown = await sh(guest, "ip -brief address show aerolink8061 scope global");
  for (const address of shown.match(/\S+(?=\/\d)/g)) await becomeDirect(pods[0], address);
  const metrics = await guest.run(["curl", "--silent", "--noproxy", "*", "http://127.0.0.1:9100/metrics"]);
  for (const path of ["kernel", "userspace"])
    assert.match(
      metrics,
      new RegExp(`^aerolink_packets_total\\{.*path="${path}",action="delivered"\\} [1-9]`, "m"),
    );
});

test("DTLS with the openssl command, as client and as server", async (t) => {
  const encapsulation = { type: "gre-in-udp", dtls: true, secretKey: "key" };
  await tunnel(t, { remote: lab.address("h1", 4), encapsulation, routes: ROUTES });
  const psk = ["-dtls1_2", "-psk", Buffer.from(KEY).toString("hex"), "-quiet"];
  const marker = "746865206d61726b";
  const refused = async () =>
    (await Metrics.scrape([lab.host(RELAY)], PORTS.relayMetrics)).sum("aerolink_drops_total", {
      reason: "unsupported",
    });
  for (const [role, ...flags] of [
    ["s_client", "-connect", `${lab.address(RELAY, 4)}:4755`],
    ["s_server", "-nocert", "-4", "-accept", "4755"],
  ]) {
    // It prints what it decrypts, and sends back the one message of its input: a GRE header of the wrong version.
    const script =
      '(sleep 1; printf "\\000\\001\\010\\000"; sleep 20) | openssl "$@" | stdbuf -oL od -An -v -tx1';
    const heard = [];
    const before = await refused();
    const job = start(h1.inNetwork(["sh", "-c", script, "sh", role, ...psk, ...flags]), {
      onLine: (line) => heard.push(line.replaceAll(" ", "")),
    });
    t.after(job.stop);
    await waitFor(`${role} to decrypt a ping`, async () => {
      await ping(inNear, SITE[4], { count: 3, flags: ["-p", marker, "-w", "1"] });
      return heard.join("").includes("0000080045") && heard.join("").includes(marker);
    });
    await waitFor(`the Relay to decrypt what ${role} sent`, async () => (await refused()) === before + 1);
    await job.stop();
    // A new tunnel, with no association.
    await applyTunnel("site", {
      remote: lab.address("h1", 4),
      encapsulation,
      routes: ROUTES,
      mtu: role === "s_client" ? 1400 : 1500,
    });
  }
});

test("aeroctl tunnel as the far end", async (t) => {
  await sh(h1, onSite("add"));
  const server = await serveOn("h1");
  t.after(() => Promise.all([server.stop(), sh(h1, onSite("delete"))]));
  const INSIDE = { relay: "169.254.10.1", far: "169.254.10.2" };
  const both = async (t, encapsulation, { outer = 4, routes = ROUTES, ...more } = {}) => {
    const mirrored = {
      remote: lab.address(RELAY, outer),
      encapsulation,
      routes: link.prefixes,
      ends: [{ node: "h1", addresses: [`${INSIDE.far}/30`] }],
    };
    const far = farEnd(t, mirrored, ["--expose", ...ROUTES]);
    const ends = [{ node: RELAY, addresses: [`${INSIDE.relay}/30`] }];
    const healthCheck = { address: INSIDE.far, intervalMs: 100 };
    const spec = { remote: lab.address("h1", outer), encapsulation, routes, ends, healthCheck, ...more };
    return { far, status: await tunnel(t, spec, "Connected") };
  };
  const secretKey = "key";

  for (const [encapsulation, more] of [
    [{ type: "ip-in-udp", dtls: true, port: 1023, fragmentation: "inner", secretKey }],
    [
      { type: "gue", fragmentation: "header", gue: { security: "hmac", crc: "crc16" }, secretKey },
      { outer: 6, sealOption: {} },
    ],
    [{ type: "seal", seal: { integrity: true }, secretKey }],
  ]) {
    await t.test(JSON.stringify(encapsulation), async (t) => {
      await both(t, encapsulation, more);
      await assertTalks(h1);
      for (const family of FAMILIES)
        await answers({ server: "h1", source: pods[0].address(family) }, inFar, SITE[family]);
    });
  }

  await t.test("what it sends from beyond its routes, or to anything but the link, is dropped", async (t) => {
    await both(t, { type: "gue" }, { routes: [ROUTES[1]] });
    const growth = await growthOf([RELAY], PORTS.relayMetrics, async () =>
      assert.deepEqual(
        await ping(h1, pods[0].address(4), { flags: ["-I", SITE[4], "-w", "1"], count: 1 }),
        [],
      ),
    );
    assert.ok(growth.sum("aerolink_drops_total", { reason: "forged_source" }) >= 1);
  });

  await t.test(
    "BGP runs over it, and the health check and the circuit breaker notice what befalls it",
    async (t) => {
      const healthCheck = {
        address: INSIDE.far,
        intervalMs: 100,
        circuitBreaker: { holdSeconds: 4, lossPercent: 10 },
      };
      const { far } = await both(t, { type: "mpls-in-udp" }, { routes: [ROUTES[1]], healthCheck });
      const bird = startBird(t, {
        inNetwork: (command) => h1.inNetwork(command),
        asn: 65001,
        neighborAsn: 64512,
        announce: [ROUTES[0]],
      });
      t.after(() => cluster.kubectl(["delete", "aeropeer", "site"]));
      const spec = { router: { asn: 65001 }, endpoints: [INSIDE.far], acceptPrefixes: [ROUTES[0]] };
      await cluster.apply({
        apiVersion: "aerolink.dev/v1alpha1",
        kind: "AeroPeer",
        metadata: { name: "site" },
        spec,
      });
      await conditionBecomes(cluster, "aeropeer", "site", "Connected");
      await assertTalks(h1);
      assert.deepEqual(bird.learned(), [`${RANGE[4]} via ${INSIDE.relay}`]);

      const heal = await dropOnWire(t, "udp dport 6635 numgen inc mod 7 0");
      await tunnelBecomes("site", "CircuitOpen");
      await heal();
      const growth = await growthOf([RELAY], PORTS.relayMetrics, () =>
        ping(inNear, SITE[6], { flags: ["-w", "1"] }),
      );
      assert.ok(growth.sum("aerolink_drops_total", { reason: "circuit_open" }) > 0);
      await tunnelBecomes("site", "Connected");
      await far.stop();
      assert.match(
        (await tunnelBecomes("site", "Unreachable")).conditions[0].message,
        /169\.254\.10\.2 does not answer/,
      );
    },
  );

  await t.test("a VET host finds the Relays by DNS, and attaches over SEAL", async (t) => {
    const encapsulation = { type: "seal", seal: { integrity: true }, secretKey };
    await tunnel(t, { ...HOSTS, encapsulation });
    await serveRecords(t, await cluster.aeroctl(["dns", "lab.test"]), h1);
    await waitFor("the name server", () => h1.run(["getent", "hosts", "isatapv2.lab.test"]));
    await farEnd(t, { encapsulation }, ["--vet", "lab.test"]).says(/Connected/);
    await assertTalks(h1, [6], { 6: `2001:db8:200::5efe:${lab.address("h1", 4)}` });
  });
});

test("an ICMP error about an outer packet reaches the pod that sent the inner one", async (t) => {
  await tunnel(t, { remote: lab.address("h1", 4), encapsulation: { type: "ip-in-ip" }, routes: ROUTES });
  // h1's kernel knows no such protocol.
  await waitFor("the error", async () =>
    /Host Unreachable/.test(await sh(inFar, `ping -n -c 2 -i 0.2 -w 1 ${SITE[4]} || true`)),
  );
});

test("a tunnel that overlaps the cluster, or lacks its secret, says so", async (t) => {
  const spec = { remote: lab.address("h1", 4), encapsulation: { type: "gue" } };
  await tunnel(t, { ...spec, routes: [RANGE[4]] }, "OverlapsPrefix");
  await tunnel(t, { ...spec, encapsulation: { type: "gue", dtls: true, secretKey: "absent" } }, "BadSecret");
});
