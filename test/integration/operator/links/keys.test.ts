/** Keys and enrolments, with the real operator, the chart's RBAC and its admission policy. */
import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { pino } from "pino";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PREFIXES,
  AERO_TUNNELS,
  DEPLOYMENTS,
  PODS,
  SECRETS,
} from "../../../../api/kinds.ts";
import { LINK_SECRETS } from "../../../../api/names.ts";
import { Cluster } from "../../../../cni/agent/cluster/cluster.ts";
import { ApiClient } from "../../../../kube/client/client.ts";
import { inCluster } from "../../../../kube/client/connection.ts";
import { keyEntries, keysOf, keysSecretName } from "../../../../kube/settings/link-keys.ts";
import { enrolmentOf, LINK_KEYS_SECRET } from "../../../../kube/settings/trust.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { Recipient } from "../../../../link/trust/secret-delivery.ts";
import { Installation, NAMESPACE } from "../../../support/cluster/installation.ts";
import { eventually } from "../../../support/eventually.ts";
import { SLOW } from "../../../support/slow.ts";

const SECRET = { name: LINK_KEYS_SECRET, namespace: NAMESPACE };
/** The agent here has no interface with its node's address, so no link could take its MTU from that node. */
const MTU = 1450;
const keysDir = mkdtempSync(join(tmpdir(), "keys-"));
let site: Installation;
let operator;
/** With the token of the agent's pod on n1. */
let asAgent: ApiClient;
let agent: Cluster;
let agentLog = "";
const operatorLogs: string[] = [];

before(async () => {
  site = await Installation.start();
  await site.addNode("n1", "192.0.2.1");
  await site.addNode("n2", "192.0.2.2");
  operator = await site.startOperator();
  const containers = [{ name: "agent", image: "none" }];
  await site.api.create(PODS, {
    metadata: { name: "agent-n1", namespace: NAMESPACE },
    spec: { nodeName: "n1", serviceAccountName: "aerolink-agent", containers },
  });
  const env = await site.server.envOf(NAMESPACE, "aerolink-agent", "agent-n1");
  asAgent = new ApiClient(inCluster(env), { manager: "aerolink-agent" });
  const log = pino(
    { level: "trace" },
    {
      write: (line) => {
        agentLog += line;
      },
    },
  );
  agent = new Cluster(asAgent, "n1", { log }, keysDir);
  agent.start();
});
after(async () => {
  await agent.stop();
  asAgent.close();
  await site.stop();
  rmSync(keysDir, { recursive: true });
});

const statusOf = async (link) => (await site.api.get(AERO_LINKS, link)).status;
const held = async (link) =>
  keysOf(await site.api.get(SECRETS, SECRET), link).map(({ publicKey }) => publicKey.text);
const keyringOf = (link) => agent.links().find(({ name }) => name === link).config.keyring;

/** The AeroClient of n1, once it has a key other than that one. */
function enrolled(link, previous?) {
  return eventually(async () => {
    const client = await site.api.get(AERO_CLIENTS, `n1.${link}`);
    assert.ok(client.spec.publicKey && client.spec.publicKey !== previous && client.metadata.finalizers);
    return client;
  });
}

async function addLink(name) {
  await site.addLink(name, { mtu: MTU, keys: { overlapSeconds: 2 } });
  return enrolled(name);
}

test("a new link requires signatures at once, and a node registers a key that stays on its disk", async () => {
  const { spec } = await enrolled("default");
  const { status } = await site.reaches(AERO_LINKS, "default", "Required", /signed/, "Authenticated");
  assert.deepEqual(await held("default"), status.publicKeys);
  const { mode, own } = keyringOf("default");
  assert.deepEqual([mode, own.current.publicKey.text], ["required", spec.publicKey]);
  const files = readdirSync(join(keysDir, "default"));
  assert.deepEqual(
    files.map((name) => statSync(join(keysDir, "default", name)).mode & 0o777),
    [0o600],
  );
});

test("an agent's token changes nothing of another node's, and only keys and prefixes of its own", async (t) => {
  const publicKey = PrivateKey.generate().publicKey.text;
  const [ours, theirs] = [await site.addPod("ours", "n1"), await site.addPod("theirs", "n2")];
  const prefixes = { metadata: { annotations: { "aerolink.dev/prefixes": "10.244.0.1/32" } } };
  const elsewhere = /the agent on node n1 may change only what belongs to that node/;
  await eventually(() => assert.rejects(asAgent.patch(PODS, theirs, prefixes), elsewhere));
  await asAgent.patch(PODS, ours, prefixes);
  await assert.rejects(asAgent.delete(PODS, theirs), elsewhere);
  await site.api.create(AERO_CLIENTS, { metadata: { name: "laptop" }, spec: { publicKey } });

  for (const [kind, ref, patch, message] of [
    [AERO_CLIENTS, "n2.default", { spec: { publicKey } }, elsewhere],
    [AERO_CLIENTS, "n2.default", { status: { observedGeneration: 9 } }, elsewhere],
    [AERO_CLIENTS, "laptop", { spec: { nextPublicKey: publicKey } }, elsewhere],
    [AERO_CLIENTS, "n1.default", { spec: { addresses: ["192.0.2.2"] } }, /only its AeroClient's keys/],
    [AERO_CLIENTS, "n1.default", { metadata: { finalizers: null } }, /of metadata/],
    [AERO_CLIENTS, "n1.default", { spec: { publicKey: "hello" } }, /spec.publicKey in body should match/],
    [PODS, ours, { spec: { containers: [{ name: "main", image: "other" }] } }, /of a spec/],
    [
      PODS,
      ours,
      { spec: { activeDeadlineSeconds: 9, containers: [{ name: "main", image: "other" }] } },
      /of a spec/,
    ],
    [PODS, theirs, { spec: { activeDeadlineSeconds: 9 } }, elsewhere],
    [PODS, ours, { metadata: { labels: { app: "other" } } }, /of metadata/],
    [PODS, ours, { metadata: { annotations: { "aerolink.dev/claim": "other" } } }, /of metadata/],
  ])
    await assert.rejects(asAgent.patch(kind, ref, patch, patch.status && "status"), message);
  await agent.publishStatus("default", { ok: true, reason: "Ready", message: "ready" }, undefined);
  await site.reaches(AERO_CLIENTS, "n1.default", "Ready");

  const draft = { metadata: { name: "n3.default" }, spec: { node: "n3", addresses: [], publicKey } };
  await assert.rejects(asAgent.apply(AERO_CLIENTS, draft), /forbidden/);
  await assert.rejects(
    asAgent.list(SECRETS, { namespace: NAMESPACE, fieldSelector: `metadata.name=${SECRET.name}` }),
    /forbidden/,
  );
  const env = await site.server.envOf(NAMESPACE, "aerolink-agent");
  const unbound = new ApiClient(inCluster(env), { manager: "test" });
  t.after(() => unbound.close());
  await assert.rejects(
    unbound.patch(AERO_CLIENTS, "laptop", { spec: { keyGeneration: 1 } }),
    /bound to a pod/,
  );
});

test("a deleted AeroClient is revoked though the operator was down, and its node returns with a new key", async () => {
  const first = await addLink("revoking");
  await withOperatorDown(() => site.api.delete(AERO_CLIENTS, "n1.revoking"));
  const second = await enrolled("revoking", first.spec.publicKey);
  assert.deepEqual((await statusOf("revoking")).revoked, [enrolmentOf(first)]);
  const keyring = keyringOf("revoking");
  assert.deepEqual(
    [first, second].map((client) => keyring.isRevoked(enrolmentOf(client))),
    [true, false],
  );
  await eventually(() => assert.equal(readdirSync(join(keysDir, "revoking")).length, 1));
});

test("a key is announced before it signs, and is destroyed when it is retired", async () => {
  const { spec } = await addLink("rotating");
  const [old] = (await statusOf("rotating")).publicKeys;
  await site.api.patch(AERO_LINKS, "rotating", { spec: { keys: { link: 1, nodes: 1 } } });
  const steps = new Set<string>();
  const announced = new Set();
  const [fresh] = await eventually(async () => {
    const { publicKeys } = await statusOf("rotating");
    steps.add(publicKeys.map((key) => (key === old ? "old" : "new")).join());
    announced.add(keyringOf("rotating").own.next?.text);
    assert.ok(!publicKeys.includes(old));
    return publicKeys;
  });
  steps.delete("old");
  assert.deepEqual([...steps], ["old,new", "new,old", "new"]);
  assert.deepEqual(await held("rotating"), [fresh]);
  const rotated = (await enrolled("rotating", spec.publicKey)).spec;
  assert.ok(announced.has(rotated.publicKey));
  assert.deepEqual([rotated.nextPublicKey, rotated.keyGeneration], [undefined, 1]);
  await eventually(() => assert.equal(readdirSync(join(keysDir, "rotating")).length, 1));
});

const copyOf = (link) => ({ name: keysSecretName(link), namespace: NAMESPACE });

async function withOperatorDown(work) {
  operator.child.kill("SIGTERM");
  await operator.exited;
  operatorLogs.push(operator.output());
  await work();
  operator = await site.startOperator();
}

test("a deleted Secret of keys comes back from the link's copy, and a key that both have lost is rotated out", async () => {
  await addLink("losing");
  const {
    identity,
    publicKeys: [old],
  } = await statusOf("losing");
  await site.api.delete(SECRETS, SECRET);
  for (const link of ["default", "revoking", "rotating", "losing"])
    await eventually(async () => assert.deepEqual(await held(link), (await statusOf(link)).publicKeys));
  assert.deepEqual(await held("losing"), [old]);

  await withOperatorDown(async () => {
    for (const ref of [SECRET, copyOf("losing")]) await site.api.delete(SECRETS, ref);
  });
  await eventually(async () =>
    assert.deepEqual((await statusOf("losing")).publicKeys, [old, ...(await held("losing"))]),
  );
  await eventually(async () => assert.deepEqual((await statusOf("losing")).publicKeys, await held("losing")));
  assert.equal((await statusOf("losing")).identity, identity);
});

test("a deleted link leaves no key on a node, and is the same link when it is created again", async () => {
  const { identity, publicKeys, port } = await statusOf("losing");
  await site.api.delete(AERO_LINKS, "losing");
  await site.goes(SECRETS, copyOf("losing"));
  await eventually(() => assert.ok(!readdirSync(keysDir).includes("losing")));
  await site.goes(AERO_CLIENTS, "n1.losing");
  await addLink("losing");
  await eventually(async () =>
    assert.partialDeepStrictEqual(await statusOf("losing"), { identity, publicKeys, port }),
  );
});

test("the keys and status that release 0.1.0 stored are taken over unchanged, in the middle of a rotation", async () => {
  const keys = [PrivateKey.generate(), PrivateKey.generate()];
  const publicKeys = keys.map(({ publicKey }) => publicKey.text);
  const status = {
    identity: "a".repeat(32),
    port: 9000,
    publicKeys,
    keyGeneration: 1,
    keyRotation: "announcing",
  };
  await withOperatorDown(async () => {
    await site.addLink("released", { keys: { link: 1, overlapSeconds: 600 } });
    await site.api.patch(AERO_LINKS, "released", { status }, "status");
    await site.api.patch(SECRETS, SECRET, { data: keyEntries("released", keys) });
  });
  assert.partialDeepStrictEqual(
    (await site.reaches(AERO_LINKS, "released", "ServersNotReady")).status,
    status,
  );
  assert.deepEqual((await site.api.get(SECRETS, copyOf("released"))).data, keyEntries("released", keys));
  assert.deepEqual((await held("released")).sort(), publicKeys.toSorted());
});

test("a Server's or Relay's pod mounts no Secret, and can read only its own link's keys and tunnel secrets", async (t) => {
  const secrets = {
    metadata: { name: "aerolink-tunnel-secrets", namespace: NAMESPACE },
    stringData: { ours: "a", theirs: "b" },
  };
  await site.api.create(SECRETS, secrets);
  for (const [index, [link, secretKey]] of [
    ["default", "ours"],
    ["rotating", "theirs"],
  ].entries()) {
    const spec = {
      link,
      encapsulation: { type: "gre-in-udp", dtls: true, secretKey },
      remote: `198.51.100.${index + 1}`,
      routes: [`172.20.${index}.0/24`],
    };
    await site.api.create(AERO_TUNNELS, { metadata: { name: link }, spec });
  }
  const names = (await site.api.list(SECRETS, { namespace: NAMESPACE })).map(({ metadata }) => metadata.name);
  const ownKey = Object.keys(keyEntries("default", keysOf(await site.api.get(SECRETS, SECRET), "default")));
  for (const [role, expected] of [
    ["server", []],
    ["relay", ["ours"]],
  ]) {
    const { spec } = await site.api.get(DEPLOYMENTS, {
      name: `aerolink-${role}-default`,
      namespace: NAMESPACE,
    });
    const { volumes, serviceAccountName } = spec.template.spec;
    assert.ok(volumes.every(({ hostPath }) => hostPath));
    const api = new ApiClient(inCluster(await site.server.envOf(NAMESPACE, serviceAccountName)), {
      manager: role,
    });
    t.after(() => api.close());
    await api.list(AERO_LINKS);
    await assert.rejects(api.list(SECRETS, { namespace: NAMESPACE }), /forbidden/);
    const read = (name) =>
      api.list(SECRETS, { namespace: NAMESPACE, fieldSelector: `metadata.name=${name}` }).catch((error) => {
        assert.match(error.message, /forbidden/);
        return [];
      });
    await eventually(async () => {
      const readable = (await Promise.all(names.map(read))).flat();
      assert.deepEqual(
        readable.flatMap(({ data = {} }) => Object.keys(data)),
        [...ownKey, ...expected],
      );
    });
  }
});

test("a Server can write the leases of its own link, and of no other", async (t) => {
  const api = new ApiClient(inCluster(await site.server.envOf(NAMESPACE, "aerolink-server-default")), {
    manager: "server",
  });
  t.after(() => api.close());
  const asServer = { addLease: Installation.prototype.addLease, api };
  await api.delete(AERO_LEASES, await asServer.addLease("default", "10.244.9.1/32", "n1"));
  await assert.rejects(asServer.addLease("rotating", "10.8.0.1/32", "n1"), /its own link/);
  await assert.rejects(
    api.delete(AERO_LEASES, await site.addLease("rotating", "10.8.0.2/32", "n1")),
    /its own link/,
  );

  const writeStatus = (name, status) => api.patch(AERO_PREFIXES, name, { status }, "status");
  const resting = [{ cidr: "10.244.9.0/24", until: new Date().toISOString() }];
  await writeStatus("default-ipv4", { resting });
  await assert.rejects(writeStatus("default-ipv4", { conditions: [] }), /only the operator/);
  const foreign = { metadata: { name: "foreign" }, spec: { link: "absent", cidr: "10.7.0.0/24" } };
  await site.api.create(AERO_PREFIXES, foreign);
  await assert.rejects(writeStatus("foreign", { resting }), /its own link/);
});

test(
  "a running agent follows a change of authentication by way of optional, with the same keyring and key",
  SLOW,
  async () => {
    const { spec } = await addLink("switching");
    const keyring = keyringOf("switching");
    const change = async (authentication, mode) => {
      await site.api.patch(AERO_LINKS, "switching", { spec: { authentication } });
      await eventually(() => assert.equal(keyringOf("switching").mode, mode));
    };
    await change("none", "optional");
    await eventually(() => assert.equal(keyringOf("switching").mode, "none"));
    await site.reaches(AERO_LINKS, "switching", "NotRequired", /is none/, "Authenticated");
    await change("required", "optional");
    await site.reaches(AERO_LINKS, "switching", "RollingOut", /unsigned/, "Authenticated");
    await site.reaches(AERO_LINKS, "switching", "Required", /signed/, "Authenticated");
    await eventually(() => assert.equal(keyringOf("switching").mode, "required"));
    assert.equal(keyringOf("switching"), keyring);
    assert.equal(keyring.own.current.publicKey.text, spec.publicKey);
  },
);

test("an agent gets the format secret of a link that its node is on, and cannot read that of another", async () => {
  const ref = { name: LINK_SECRETS, namespace: NAMESPACE };
  const values = { ours: "a".repeat(32), theirs: "b".repeat(32), long: "c".repeat(5000) };
  await site.api.create(SECRETS, { metadata: ref, stringData: values });
  for (const [name, node, port] of [
    ["ours", "n1", 6080],
    ["theirs", "n2", 6081],
  ]) {
    const encapsulation = { type: "gue", port, dtls: true, secretKey: name };
    await site.addLink(name, {
      mtu: MTU,
      encapsulation,
      nodeSelector: { "kubernetes.io/hostname": node },
      keys: { overlapSeconds: 2 },
    });
  }
  const secretInUse = async () => {
    await agent.publishStatus("ours", { ok: true, reason: "Ready", message: "ready" }, undefined);
    return agent
      .links()
      .find(({ name }) => name === "ours")
      .config.encapsulation.secret?.toString();
  };
  const becomes = (value) => eventually(async () => assert.equal(await secretInUse(), value));
  const copyOn = async (client) => (await site.api.get(AERO_CLIENTS, client)).spec.encryptedSecret;
  await becomes(values.ours);

  const n2 = new Recipient(PrivateKey.generate());
  await eventually(() =>
    site.api.patch(AERO_CLIENTS, "n2.theirs", { status: { secretRecipient: n2.publicKey } }, "status"),
  );
  const jwe = await eventually(async () => (await copyOn("n2.theirs")).jwe);
  assert.equal(`${await n2.decrypt(jwe)}`, values.theirs);
  const n1 = new Recipient(keyringOf("ours").own.current);
  await assert.rejects(n1.decrypt(jwe), /decryption operation failed/);
  await assert.rejects(
    asAgent.list(SECRETS, { namespace: NAMESPACE, fieldSelector: `metadata.name=${ref.name}` }),
    /forbidden/,
  );
  await assert.rejects(
    asAgent.patch(AERO_CLIENTS, "n2.theirs", { status: { secretRecipient: n1.publicKey } }, "status"),
    /only what belongs to that node/,
  );
  // No key agreement is possible with the point zero.
  await site.api.patch(AERO_CLIENTS, "n2.theirs", { status: { secretRecipient: "A".repeat(43) } }, "status");
  await eventually(async () => assert.equal(await copyOn("n2.theirs"), undefined));

  await site.api.patch(AERO_LINKS, "ours", { spec: { keys: { nodes: 1 } } });
  const duringRotation = new Set();
  await eventually(async () => {
    duringRotation.add(await secretInUse());
    assert.notEqual((await copyOn("n1.ours")).recipient, n1.publicKey);
  });
  assert.deepEqual([...duringRotation], [values.ours]);

  await site.api.patch(SECRETS, ref, { stringData: { ours: "d".repeat(32) } });
  await becomes("d".repeat(32));
  await site.api.patch(AERO_LINKS, "ours", { spec: { encapsulation: { secretKey: "long" } } });
  await becomes("c".repeat(65));
  await site.api.delete(SECRETS, ref);
  await becomes(undefined);
});

test("no private key reaches a log or a resource", async () => {
  const stored = Object.entries((await site.api.get(SECRETS, SECRET)).data);
  const data = Object.fromEntries(stored.filter(([name]) => !name.endsWith(".json")));
  const pems = [
    ...Object.values(data).map((value) => Buffer.from(value, "base64").toString()),
    ...readdirSync(join(keysDir, "default")).map((name) =>
      readFileSync(join(keysDir, "default", name), "utf8"),
    ),
  ];
  const resources = await site.server.kubectl(["get", "aero,events", "-A", "-o", "json"]);
  const said = [...operatorLogs, operator.output(), agentLog, resources].join();
  assert.match(said, /changing the link's key.*registered a new key/s);
  for (const secret of [...pems.map((pem) => pem.split("\n")[1]), ...Object.values(data), "PRIVATE KEY"])
    assert.ok(!said.includes(secret));
});
