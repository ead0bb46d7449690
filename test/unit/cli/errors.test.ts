/** With no cluster, no permission or a mistyped name, each command gives one line. */
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { buildProgram } from "../../../cli/commands.ts";
import { complete } from "../../../cli/completion.ts";

const folder = mkdtempSync(join(tmpdir(), "errors-"));
after(() => rmSync(folder, { recursive: true }));

const named = (name, rest = {}) => ({ metadata: { name, ...rest } });
const OBJECTS = {
  aerolinks: [{ ...named("default"), spec: {}, status: { port: 8060 } }],
  nodes: [named("n1")],
  pods: [
    {
      ...named("agent-1", { labels: { "app.kubernetes.io/component": "agent" } }),
      spec: { nodeName: "n1", containers: [{ image: "aerolink" }] },
      status: { containerStatuses: [{ state: { running: {} } }] },
    },
  ],
};

/** The token says what kind of cluster to be. */
const server = createServer(({ url, headers }, response) => {
  const [kind, last] = [
    headers.authorization.slice(7),
    new URL(url, "http://api").pathname.split("/").at(-1),
  ];
  const answer = (code, body) => response.writeHead(code).end(JSON.stringify(body));
  if (kind === "forbidden")
    return answer(403, { message: `${last} is forbidden: User "guest" cannot list it` });
  if (kind === "expired") return answer(401, { message: "Unauthorized" });
  if (!last.endsWith("s") || (kind === "bare" && url.includes("aerolink.dev"))) return answer(404, {});
  return answer(200, { metadata: {}, items: kind === "bare" ? [] : (OBJECTS[last] ?? []) });
});
await once(server.listen(0, "127.0.0.1"), "listening");
after(() => server.close());

const closed = createServer();
await once(closed.listen(0, "127.0.0.1"), "listening");
const closedPort = closed.address().port;
closed.close();

const KINDS = ["sound", "forbidden", "expired", "bare", "down"];
const kubeconfig = join(folder, "config");
const clusterAt = (name, port) => ({
  name,
  cluster: { server: `http://127.0.0.1:${port}`, "insecure-skip-tls-verify": true },
});
writeFileSync(
  kubeconfig,
  JSON.stringify({
    "current-context": "sound",
    clusters: [clusterAt("up", server.address().port), clusterAt("down", closedPort)],
    users: KINDS.map((name) => ({ name, user: { token: name } })),
    contexts: KINDS.map((name) => ({
      name,
      context: { cluster: name === "down" ? "down" : "up", user: name, namespace: "shop" },
    })),
  }),
);

const COMMANDS = [
  "status",
  "path a b",
  "doctor",
  "connectivity",
  "neighbors",
  "leases",
  "routes",
  "drops -f",
  "capture n1",
  "map",
  "bundle",
];

async function assertFails(line, pattern) {
  const running = buildProgram().parseAsync(["--kubeconfig", kubeconfig, ...line.split(" ")], {
    from: "user",
  });
  await assert.rejects(
    running,
    ({ message }) => (pattern.test(message) && !message.includes("\n")) || assert.fail(`${line}: ${message}`),
  );
}

for (const [context, pattern] of Object.entries({
  down: /^no answer from the API server at 127\.0\.0\.1:\d+: connect ECONNREFUSED/,
  forbidden: /^aerolinks is forbidden: User "guest"/,
  expired: /does not accept the kubeconfig's credentials$/,
  bare: /^Aerolink is not installed|^no node is Ready|has no Linux node/,
  mistyped: /has no context "mistyped"; it has sound, /,
})) {
  test(`every command says so when the cluster is ${context}`, async () => {
    // The doctor's is the one command for a cluster with nothing on it.
    for (const command of COMMANDS) {
      const node = context === "bare" && command === "doctor" ? " n1" : "";
      await assertFails(`--context ${context} ${command}${node}`, pattern);
    }
  });
}

test("a mistyped name is quoted, beside the names that there are", async () => {
  for (const command of ["neighbors", "routes", "drops", "capture"])
    await assertFails(`${command} n2`, /running on a node "n2"; some are on n1$/);
  for (const command of ["doctor", "connectivity", "map", "bundle"])
    await assertFails(`${command} n2`, /no Linux node "n2"; it has n1$/);
  for (const command of ["neighbors", "leases", "map", "capture n1", "path a b"])
    await assertFails(`${command} --link x`, /no AeroLink "x"; it has default$/);
  await assertFails("path web db", /^namespace shop has no pod "web"$/);
  await assertFails("-n other path web db", /^namespace other has no pod "web"$/);
  await assertFails("path ../x db", /is not a pod's NAME or NAMESPACE\/NAME$/);
  await assertFails("leases 10.0.0.256", /^"10.0.0.256" is not an IP address$/);
  await assertFails("-n other dns example.com", /^`dns` does not take --namespace$/);
});

test("the program prints that line under the name that it was called by, and no stack", () => {
  const main = join(import.meta.dirname, "../../../cli/main.ts");
  const env = { AEROCTL_NAME: "kubectl aero", KUBECONFIG: join(folder, "none") };
  for (const [word, line] of [
    ["status", /^kubectl aero: no kubeconfig at .*\n$/],
    ["statsu", /^error: unknown command 'statsu' \(Did you mean status\?\)\n$/],
  ]) {
    const { status, stdout, stderr } = spawnSync(process.execPath, [main, word], { env, encoding: "utf8" });
    assert.deepEqual([status, stdout], [1, ""]);
    assert.match(stderr, line);
  }
});

test("completion offers commands, flags, choices, contexts and the cluster's names", async () => {
  const offers = async (line) =>
    (await complete(buildProgram(), ["--kubeconfig", kubeconfig, ...line.split(" ")])).join(" ");
  assert.equal(await offers("do"), "doctor :4");
  assert.equal(await offers("peer "), "invite accept help :4");
  assert.equal(await offers("path --po"), "--port :4");
  assert.equal(await offers("status -o "), "json yaml wide :4");
  assert.equal(await offers("status --output=y"), "yaml :4");
  assert.equal(await offers("status --context f"), "forbidden :4");
  assert.equal(await offers("doctor n1 --no-pods "), "n1 :4");
  assert.equal(await offers("path --port 80 a"), "agent-1 :4");
  assert.equal(await offers("--context down path "), ":4");
  assert.equal(await offers("capture -w "), ":0");
});
