/** NetworkPolicy with the real data path, kube-proxy and kubelet. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { labelled } from "../../support/fixtures/policies.ts";
import { attempt, cluster, lab, Metrics, run, startUntil, workspace } from "../support/index.ts";
import { editLink, FAMILIES } from "../support/link.ts";
import { policyEnforcer } from "../support/policy.ts";

const [home, away] = cluster.nodes;
const space = await workspace();
const [server, near, far] = await Promise.all(
  (
    await space.startPods([
      { name: "server", node: home, labels: { app: "server" } },
      { name: "near", node: home, labels: { app: "client" } },
      { name: "far", node: away, labels: { app: "client" } },
    ])
  ).map(async (pod) => {
    const place = await pod.network();
    const spare = pod.address(6).replace(/::1$/, "::beef");
    // Deprecated, so that it is a source only when asked for.
    await run(place.inNetwork(["ip", "address", "add", spare, "dev", "eth0", "nodad", "preferred_lft", "0"]));
    return { pod, place, spare };
  }),
);

const bracketed = (address) => (address.includes(":") ? `[${address}]` : address);

/** Nothing needs to listen: a refusal has been there and back. */
async function reaches(place, address, port, source?) {
  const target = `TCP:${bracketed(address)}:${port},connect-timeout=0.8${source ? `,bind=[${source}]` : ""}`;
  const { stderr } = await attempt(place.inNetwork(["socat", "-u", "/dev/null", target]), {
    env: { LC_ALL: "C" },
  });
  assert.match(stderr, /^$|refused|timed out/);
  return !stderr.includes("timed out");
}

const probe = (...flows) => Promise.all(flows.map((flow) => reaches(...flow)));
const hosts = [home, away].map((node) => lab.host(node));
const scrape = () => Metrics.scrape(hosts);
const enforce = policyEnforcer(space, hosts);

async function serve(t, address) {
  const echo = await startUntil(
    server.place.inNetwork([
      "timeout",
      "--foreground",
      "60",
      "sh",
      "-c",
      'exec socat -d -d "$0" PIPE 2>&1',
      address,
    ]),
    /listening on|receiving on/,
  );
  t.after(() => echo.stop());
}

/** Gives a function that sends some text, and checks that it comes back. */
function dial(t, place, address) {
  const [program, ...args] = place.inNetwork(["timeout", "--foreground", "60", "socat", "-", address]);
  const client = spawn(program, args);
  t.after(() => client.kill());
  return async (text) => {
    client.stdin.write(text);
    let answer = "";
    while (answer.length < text.length)
      answer += await once(client.stdout, "data", { signal: AbortSignal.timeout(5000) });
    assert.equal(answer, text);
  };
}

for (const fastPath of [true, false]) {
  test(`on the ${fastPath ? "fast" : "slow"} path`, async (t) => {
    if (!fastPath) await editLink(t, { fastPath });

    await t.test("a selector covers whole prefixes, and a port policy passes fragments", async (t) => {
      const ports = [{ port: 80 }, { protocol: "UDP", port: 7 }];
      await enforce(t, {
        ...labelled({ app: "server" }),
        ingress: [{ from: [labelled({ app: "client" })], ports }],
      });
      const before = await scrape();
      for (const [port, expected] of [
        [80, true],
        [81, false],
      ]) {
        const flows = [near, far].flatMap(({ place, spare }) => [
          [place, server.pod.address(4), port],
          [place, server.spare, port, spare],
        ]);
        assert.deepEqual(await probe(...flows), Array(4).fill(expected));
      }
      assert.ok((await scrape()).since(before).sum("aerolink_policy_denied_packets_total") >= 4);
      assert.deepEqual(
        await probe(...[home, away].map((node) => [lab.host(node), server.pod.address(4), 80])),
        [true, false],
      );

      await serve(t, "UDP6-RECVFROM:7,fork,ipv6only=0");
      for (const family of FAMILIES) {
        await dial(
          t,
          far.place,
          `UDP:${bracketed(server.pod.address(family))}:7`,
        )(randomBytes(2000).toString("hex"));
      }
    });

    await t.test("allowed flows run on through the first policy", async (t) => {
      await serve(t, "TCP6-LISTEN:7,fork,reuseaddr,ipv6only=0");
      const flows = [near, far].flatMap(({ place }) =>
        FAMILIES.map((family) => dial(t, place, `TCP:${bracketed(server.pod.address(family))}:7`)),
      );
      await Promise.all(flows.map((echo) => echo("before")));
      // A reply that was taken for a new flow would meet a closed port, in both directions.
      const rules = [{ ports: [{ port: 7 }] }];
      await enforce(t, { podSelector: {}, ingress: rules, egress: rules });
      await Promise.all(flows.map((echo) => echo("after")));
    });
  });
}

test("an ipBlock over a part of a prefix means the same on one node and across nodes", async (t) => {
  const from = [near, far].map(({ pod }) => ({
    ipBlock: { cidr: pod.prefixes.find((it) => it.includes(":")), except: [`${pod.address(6)}/128`] },
  }));
  await enforce(t, { ...labelled({ app: "server" }), ingress: [{ from }] });
  const flows = [near, far].flatMap(({ pod, place, spare }) =>
    [spare, pod.address(6)].map((source) => [place, server.pod.address(6), 80, source]),
  );
  assert.deepEqual(await probe(...flows), [true, false, true, false]);
});

test("a new pod's first packet reaches a pod on another node whose policy names it", async (t) => {
  await enforce(t, { ...labelled({ app: "server" }), ingress: [{ from: [labelled({ app: "newcomer" })] }] });
  // One echo for each family, both at once. The pod is ready only if both are answered.
  const [v4, v6] = FAMILIES.map((family) => `ping -c 1 -W 5 ${server.pod.address(family)}`);
  const script = `${v4} & ${v6} && wait $! && touch /tmp/answered; exec sleep 600`;
  await space.startPods(
    [
      {
        name: "newcomer",
        node: away,
        labels: { app: "newcomer" },
        command: ["sh", "-c", script],
        readyIf: ["test", "-e", "/tmp/answered"],
      },
    ],
    { timeoutMs: 30_000 },
  );
});

test("under default deny a new pod's first packet goes nowhere, and its probe passes", async (t) => {
  await enforce(t, { ...labelled({ app: "new" }), policyTypes: ["Ingress", "Egress"] });
  const [{ spec }] = await cluster.list("pods", space.flag);
  const attempts = FAMILIES.map((family) => `ping -c 1 -W 1 ${server.pod.address(family)} && exit 1`);
  const container = {
    ...spec.containers[0],
    command: ["sh", "-c", `${attempts.join("; ")}; exec iperf3 --server`],
    readinessProbe: { tcpSocket: { port: 5201 }, periodSeconds: 1 },
  };
  const before = await scrape();
  await cluster.apply({
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name: "new", namespace: space.name, labels: { app: "new" } },
    spec: {
      nodeName: away,
      restartPolicy: "Never",
      terminationGracePeriodSeconds: 1,
      containers: [container],
    },
  });
  await space.kubectl(["wait", "pod/new", "--for=condition=Ready", "--timeout=30s"]);
  assert.ok(
    (await scrape()).since(before).sum("aerolink_policy_denied_packets_total", { direction: "egress" }) >= 2,
  );
});
