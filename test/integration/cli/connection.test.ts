/** For each kubeconfig, our requests, watches, logs and execs must arrive just as the real kubectl's request does. */
import assert from "node:assert/strict";
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { promisify } from "node:util";
import { PODS } from "../../../api/kinds.ts";
import { ApiClient } from "../../../kube/client/client.ts";
import { inCluster } from "../../../kube/client/connection.ts";
import { execInPod } from "../../../kube/client/exec.ts";
import { fromKubeconfig } from "../../../kube/kubeconfig/kubeconfig.ts";
import { labPrograms } from "../../../lab/programs.ts";
import { Gateway, issue } from "../../support/cluster/api-gateway.ts";
import { eventually } from "../../support/eventually.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

const KUBECTL = join(await labPrograms(["kubectl"]), "kubectl");
isolateThisProcess({ ownMounts: true });
// Go takes no proxy from the environment for a loopback address.
const [V4, V6] = ["192.0.2.1", "2001:db8::1"];
for (const address of [V4, V6]) execFileSync("ip", ["address", "add", address, "dev", "lo"]);

const folder = mkdtempSync(join(tmpdir(), "connection-"));
const gateway = new Gateway();
after(() => {
  gateway.close();
  rmSync(folder, { recursive: true });
});

function save(name, text) {
  writeFileSync(join(folder, name), text, { mode: 0o700 });
  return join(folder, name);
}

// The cluster's CA is an intermediate, and no client is given the root.
issue(folder, "root");
issue(folder, "ca", { issuer: "root" });
issue(folder, "other-ca", { issuer: "root" });
const serving = issue(folder, "api", { issuer: "ca", names: `DNS:api.test,DNS:localhost,IP:${V4},IP:${V6}` });
const alice = issue(folder, "alice", { issuer: "ca", client: true });
const [tls, plain, httpProxy, httpsProxy, socks] = await Promise.all([
  gateway.apiServer(serving),
  gateway.apiServer(),
  gateway.httpProxy(),
  gateway.httpProxy(serving),
  gateway.socksProxy(),
]);
save("token", "from-file\n");
save(
  "login",
  '#!/bin/sh\necho "{\\"kind\\":\\"ExecCredential\\",\\"apiVersion\\":\\"$VERSION\\",\\"status\\":$(eval "$1")}"\n',
);

const VERSION = "client.authentication.k8s.io/v1";
/** The script prints the credential's status. */
const plugin = (script, rest = {}) => ({
  exec: {
    apiVersion: VERSION,
    command: "./login",
    args: [script],
    env: [{ name: "VERSION", value: VERSION }],
    interactiveMode: "IfAvailable",
    ...rest,
  },
});

function kubeconfig({ cluster = {}, user = { token: "secret" } } = {}) {
  return JSON.stringify({
    "current-context": "it",
    contexts: [{ name: "it", context: { cluster: "it", user: "it", namespace: "shop" } }],
    clusters: [
      {
        name: "it",
        cluster: { server: `https://${V4}:${tls}`, "certificate-authority": "ca.crt", ...cluster },
      },
    ],
    users: [{ name: "it", user }],
  });
}

const envWith = (env) => ({
  PATH: process.env.PATH,
  HOME: folder,
  KUBECONFIG: join(folder, "config"),
  ...env,
});
const connect = (env = {}) => fromKubeconfig({ mayPrompt: false }, "/", envWith(env));

async function exec(connection, name, command, stop = new AbortController()) {
  let stdout = "";
  const onOutput = (chunk) => {
    stdout += chunk;
    if (command[0] === "follow") stop.abort();
  };
  const pod = { namespace: connection.namespace, name };
  const result = await execInPod(connection, pod, {
    container: "main",
    command,
    onOutput,
    signal: stop.signal,
  });
  return { ...result, stdout };
}

/** Returns how the requests arrived, without the messages of execs. */
async function arrivalsOf(task) {
  gateway.arrivals.length = 0;
  await task();
  return gateway.arrivals.filter(({ message }) => !message);
}

function kubectl(env) {
  const running = promisify(execFile)(KUBECTL, ["get", "pods", "-o", "name"], {
    env: envWith(env),
    cwd: "/",
  });
  running.child.stdin.end();
  return running;
}

async function useEveryWay(env) {
  const connection = await connect(env);
  const { namespace } = connection;
  const api = new ApiClient(connection, { manager: "test" });
  try {
    assert.equal((await api.list(PODS, { namespace })).length, 1);
    assert.equal((await Array.fromAsync(api.watch(PODS, { namespace, seconds: 5 }))).length, 1);
    assert.equal(await api.log({ namespace, name: "web" }, { container: "main", tailLines: 1 }), "a line\n");
    assert.equal((await exec(connection, "web", ["echo", "a&b", "c"])).stdout, "a&b c");
  } finally {
    api.close();
  }
}

async function assertAsKubectl(env, expected, ofExec = {}) {
  const [theirs] = await arrivalsOf(() => kubectl(env));
  for (const [key, value] of Object.entries(expected)) assert.equal(theirs[key], value, key);
  assert.deepEqual(await arrivalsOf(() => useEveryWay(env)), [
    theirs,
    theirs,
    theirs,
    { ...theirs, ...ofExec },
  ]);
}

const named = `https://api.test:${tls}`;
const proxyUrl = `http://127.0.0.1:${httpProxy}`;
const tunnel = (host) => ({ proxy: `CONNECT ${host}:${tls}` });
const direct = { proxy: undefined };
const CASES = {
  "a CA that is an intermediate": [{}, { authorization: "Bearer secret", namespace: "shop" }],
  "a server with a path": [
    { cluster: { server: `https://${V4}:${tls}/k8s/clusters/c-1/` } },
    { prefix: "/k8s/clusters/c-1" },
  ],
  "plain HTTP, which gets no credentials": [
    { cluster: { server: `http://${V4}:${plain}` } },
    { authorization: undefined },
  ],
  "a server with no scheme": [{ cluster: { server: `localhost:${plain}` } }, direct],
  "insecure-skip-tls-verify": [
    { cluster: { "certificate-authority": undefined, "insecure-skip-tls-verify": true } },
    direct,
  ],
  "tls-server-name": [
    { cluster: { server: `https://127.0.0.1:${tls}`, "tls-server-name": "api.test" } },
    { serverName: "api.test" },
  ],
  "an address as tls-server-name": [
    { cluster: { server: `https://127.0.0.1:${tls}`, "tls-server-name": V4 } },
    { serverName: undefined },
  ],
  "an HTTP proxy with a password": [
    { cluster: { server: named, "proxy-url": `http://me:p%40ss@127.0.0.1:${httpProxy}` } },
    { proxy: `CONNECT api.test:${tls} me:p@ss` },
  ],
  "an HTTP proxy to an IPv6 address": [
    { cluster: { server: `https://[${V6}]:${tls}`, "proxy-url": proxyUrl } },
    tunnel(`[${V6}]`),
  ],
  "an HTTP proxy to plain HTTP": [
    { cluster: { server: `http://api.test:${plain}`, "proxy-url": proxyUrl } },
    { proxy: `forward api.test:${plain}` },
    { proxy: `CONNECT api.test:${plain}` },
  ],
  "an HTTPS proxy": [{ cluster: { "proxy-url": `https://localhost:${httpsProxy}` } }, tunnel(V4)],
  "a SOCKS proxy, which resolves the name": [
    { cluster: { server: named, "proxy-url": `socks5://127.0.0.1:${socks}` } },
    { proxy: "SOCKS api.test" },
  ],
  "a SOCKS proxy to an address, with a client certificate": [
    {
      cluster: { "proxy-url": `socks5://127.0.0.1:${socks}` },
      user: { "client-certificate": "alice.crt", "client-key": "alice.key" },
    },
    { proxy: `SOCKS ${V4}`, certificate: "alice" },
  ],
  HTTPS_PROXY: [{ env: { HTTPS_PROXY: proxyUrl, NO_PROXY: `10.0.0.0/8,${V4}:1` } }, tunnel(V4)],
  "https_proxy with no scheme": [
    {
      cluster: { server: named },
      env: { https_proxy: `127.0.0.1:${httpProxy}`, no_proxy: ".api.test,pi.test" },
    },
    tunnel("api.test"),
  ],
  "HTTP_PROXY, which is not for HTTPS": [{ env: { HTTP_PROXY: proxyUrl } }, direct],
  "a range in NO_PROXY": [{ env: { HTTPS_PROXY: proxyUrl, NO_PROXY: "example.com, 192.0.2.0/24" } }, direct],
  "HTTPS_PROXY and localhost": [
    { cluster: { server: `https://localhost:${tls}` }, env: { HTTPS_PROXY: proxyUrl } },
    direct,
  ],
  "proxy-url, which NO_PROXY does not undo": [
    { cluster: { "proxy-url": proxyUrl }, env: { NO_PROXY: "*" } },
    tunnel(V4),
  ],
  "a tokenFile": [{ user: { tokenFile: "token", token: "stale" } }, { authorization: "Bearer from-file" }],
  "a password": [{ user: { username: "me", password: "pw" } }, { authorization: `Basic ${btoa("me:pw")}` }],
  impersonation: [
    {
      user: {
        token: "secret",
        as: "bob",
        "as-uid": "7",
        "as-groups": ["a", "b"],
        "as-user-extra": { "acme.com/team": ["x", "y"] },
      },
    },
    { "impersonate-user": "bob", "impersonate-group": "a, b" },
  ],
  "a login plugin's certificate": [
    {
      user: plugin(
        `cat ${save("status", JSON.stringify({ clientCertificateData: alice.cert, clientKeyData: alice.key }).replaceAll("\\", "\\\\"))}`,
      ),
    },
    { certificate: "alice" },
  ],
  "a token beside a login plugin": [
    { user: { token: "secret", ...plugin("exit 1") } },
    { authorization: "Bearer secret" },
  ],
};

for (const [title, [{ env, ...config }, ...expected]] of Object.entries(CASES)) {
  test(`as kubectl: ${title}`, () => {
    save("config", kubeconfig(config));
    return assertAsKubectl(env, ...expected);
  });
}

test("as kubectl: a list of files, each with its own relative paths, some empty, missing or incomplete", () => {
  mkdirSync(join(folder, "sub"));
  save("sub/token", "of-sub");
  save("config", kubeconfig());
  const first = save(
    "sub/first",
    "users:\n- name: it\n  user: {tokenFile: token}\nclusters:\n- name: unused\n  cluster: {}\n",
  );
  const KUBECONFIG = [save("empty", ""), join(folder, "missing"), first, join(folder, "config")].join(":");
  return assertAsKubectl({ KUBECONFIG }, { authorization: "Bearer of-sub" });
});

test("as kubectl: a certificate from another CA or for another name is refused, also through a proxy", async () => {
  for (const cluster of [
    { "certificate-authority": "other-ca.crt" },
    { "certificate-authority": undefined },
    { "tls-server-name": "other.test" },
    { server: `https://other.test:${tls}`, "proxy-url": proxyUrl },
    { server: `https://192.0.2.2:${tls}`, "proxy-url": `socks5://127.0.0.1:${socks}` },
    { "proxy-url": `https://127.0.0.1:${httpsProxy}` },
  ]) {
    save("config", kubeconfig({ cluster }));
    const arrivals = await arrivalsOf(async () => {
      await assert.rejects(kubectl(), /certificate/);
      await assert.rejects(useEveryWay(), /certificate/);
      await assert.rejects(exec(await connect(), "web", ["echo"]), /certificate/);
    });
    assert.deepEqual(arrivals, []);
  }
});

test("as kubectl: a login plugin is told of the cluster, and runs once", async () => {
  const log = join(folder, "runs");
  const user = plugin(`printenv KUBERNETES_EXEC_INFO >>${log}; echo '{"token":"t"}'`, {
    provideClusterInfo: true,
  });
  const extensions = [{ name: "client.authentication.k8s.io/exec", extension: { audience: "us" } }];
  save("config", kubeconfig({ user, cluster: { extensions } }));
  await assertAsKubectl({}, { authorization: "Bearer t" });
  const [theirs, ...ours] = readFileSync(log, "utf8")
    .trim()
    .split(/\n+/)
    .map((line) => JSON.parse(line));
  assert.deepEqual(ours, [theirs]);
});

test("a login that has expired is made again, and its time does not count against a request's limit", async () => {
  const status = `{"token":"'$$'","expirationTimestamp":"2000-01-01T00:00:00Z"}`;
  save("config", kubeconfig({ user: plugin(`sleep 1.1; echo '${status}'`) }));
  const api = new ApiClient(await connect(), { manager: "test", timeoutMs: 1_000 });
  const get = () => api.get(PODS, { namespace: "shop", name: "web" });
  const [a, b, c] = await arrivalsOf(() => Promise.all([get(), get()]).then(get));
  api.close();
  assert.equal(a.authorization, b.authorization);
  assert.notEqual(a.authorization, c.authorization);
});

const AEROCTL = `${process.execPath} ${join(import.meta.dirname, "../../../cli/main.ts")} status`;

test("as kubectl: a login plugin prompts on the terminal", async () => {
  const script = `[ -t 0 ] && printf 'Code: ' >&2 && read code && echo '{"token":"'$code'"}'`;
  save("config", kubeconfig({ user: plugin(script, { interactiveMode: "Always" }) }));
  for (const command of [`${KUBECTL} get pods`, AEROCTL]) {
    const [{ authorization }] = await arrivalsOf(() => {
      const terminal = spawn("script", ["--quiet", "--command", command, "/dev/null"], { env: envWith({}) });
      terminal.stdout.on("data", (text) => text.includes("Code:") && terminal.stdin.write("1234\n"));
      return once(terminal, "exit");
    });
    assert.equal(authorization, "Bearer 1234", command);
  }
  await assert.rejects(kubectl(), /not a terminal/);
  await assert.rejects(useEveryWay(), /not a terminal/);
});

test("as kubectl: with no CA in the kubeconfig, the system's are trusted", async () => {
  save("config", kubeconfig({ cluster: { "certificate-authority": undefined } }));
  const env = envWith({ SSL_CERT_FILE: join(folder, "ca.crt") });
  for (const command of [`${KUBECTL} get pods`, AEROCTL]) {
    const arrivals = await arrivalsOf(() =>
      once(spawn("sh", ["-c", command], { env, stdio: "ignore" }), "exit"),
    );
    assert.equal(arrivals[0]?.authorization, "Bearer secret", command);
  }
});

test("as kubectl: in a pod with no kubeconfig; the roles too take a CA that is an intermediate", async () => {
  const account = "/var/run/secrets/kubernetes.io/serviceaccount";
  // This process has a mount namespace of its own.
  execFileSync("mount", ["--types=tmpfs", "tmpfs", "/var/run"]);
  mkdirSync(account, { recursive: true });
  for (const name of ["token", "ca.crt"]) copyFileSync(join(folder, name), join(account, name));
  writeFileSync(join(account, "namespace"), "tools");
  const env = { KUBECONFIG: "", KUBERNETES_SERVICE_HOST: V6, KUBERNETES_SERVICE_PORT: `${tls}` };
  await assertAsKubectl(env, { authorization: "Bearer from-file", namespace: "tools" });

  const list = () => {
    const api = new ApiClient(inCluster(env), { manager: "role" });
    return api.list(PODS).finally(() => api.close());
  };
  assert.equal((await list()).length, 1);
  copyFileSync(join(folder, "other-ca.crt"), join(account, "ca.crt"));
  await assert.rejects(list(), /certificate/);
});

test("exec reports a failure, a refusal and a lost connection, and closes the input when it is stopped", async () => {
  save("config", kubeconfig());
  const connection = await connect();
  assert.deepEqual(await exec(connection, "web", ["fail", "why"]), {
    failure: "exit code 1",
    stderr: "why",
    stdout: "",
  });
  await assert.rejects(exec(connection, "forbidden", ["echo"]), { code: 403, message: "you may not exec" });
  await assert.rejects(
    exec(connection, "web", ["vanish"]),
    /closed the connection before the command had ended/,
  );
  gateway.arrivals.length = 0;
  assert.deepEqual(await exec(connection, "web", ["follow", "on"]), {
    failure: undefined,
    stderr: "",
    stdout: "on",
  });
  await eventually(() => assert.deepEqual(gateway.arrivals.at(-1), { message: [255, 0] }));
});
