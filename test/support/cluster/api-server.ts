/** A real etcd and kube-apiserver on loopback, with the CRDs installed. No kubelet runs. */
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import {
  accessSync,
  closeSync,
  copyFileSync,
  mkdtempSync,
  openSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { crdOf } from "../../../api/crd/crd.ts";
import { DEFINITIONS } from "../../../api/crd/definitions.ts";
import { CRDS, NAMESPACES } from "../../../api/kinds.ts";
import { ApiClient } from "../../../kube/client/client.ts";
import { inCluster } from "../../../kube/client/connection.ts";
import { labPrograms } from "../../../lab/programs.ts";
import { eventually } from "../eventually.ts";
import { freePorts } from "../ports.ts";

export { eventually };

const START_TIMEOUT_MS = 120_000;

// A signal alone would skip the exit handler that ends the programs.
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit(1));

export class ApiServer {
  /** A client that may do anything. */
  admin!: ApiClient;
  /** What `inCluster` needs to connect as that client does. */
  env!: Record<string, string>;
  readonly #dir = mkdtempSync(join(tmpdir(), "aerolink-api-"));
  readonly #children = new Map<string, ChildProcess>();
  readonly #cleanUp = () => {
    for (const child of this.#children.values()) child.kill("SIGKILL");
    rmSync(this.#dir, { recursive: true, force: true, maxRetries: 3 });
  };
  #programs = "";
  #port = 0;
  #etcdUrl = "";
  #serviceRanges = "";

  static async start({ crds = true, serviceRanges = "10.96.0.0/16" } = {}): Promise<ApiServer> {
    const server = new ApiServer();
    server.#serviceRanges = serviceRanges;
    process.once("exit", server.#cleanUp);
    try {
      await server.#start();
      if (crds) await server.#installCrds();
      return server;
    } catch (error) {
      await server.stop();
      throw error;
    }
  }

  /** The folder that has kubectl and helm. */
  get programs(): string {
    return this.#programs;
  }

  /** The administrator's. */
  get kubeconfig(): string {
    return this.#path("kubeconfig");
  }

  /** Runs as the administrator. Resolves with standard output, or rejects with standard error. */
  kubectl(args: readonly string[], input = ""): Promise<string> {
    return this.#run("kubectl", [`--cache-dir=${this.#path("cache")}`, ...args], input);
  }

  helm(args: readonly string[]): Promise<string> {
    return this.#run("helm", args, "");
  }

  /** What `inCluster` needs to connect as a service account, which must exist. The token can be a pod's. */
  async envOf(namespace: string, serviceAccount: string, pod?: string): Promise<Record<string, string>> {
    const binding = pod ? ["--bound-object-kind=Pod", `--bound-object-name=${pod}`] : [];
    return this.#envWith(
      await this.kubectl(["create", "token", "-n", namespace, serviceAccount, ...binding]),
    );
  }

  /** Starts the scheduler, and the controllers for Deployments, disruption budgets and garbage collection. */
  async startControllers(): Promise<void> {
    await labPrograms(["kube-controller-manager", "kube-scheduler"]);
    const flags = [`--kubeconfig=${this.#path("kubeconfig")}`, "--leader-elect=false", "--secure-port=0"];
    this.#spawn("kube-scheduler", flags);
    this.#spawn("kube-controller-manager", [
      ...flags,
      "--controllers=deployment,replicaset,disruption,garbagecollector",
    ]);
  }

  /** Kills the API server, runs `during`, and starts it again on the same port and data. */
  async outage(during: () => Promise<unknown>): Promise<void> {
    await this.#kill("kube-apiserver");
    try {
      await during();
    } finally {
      await this.#startApiServer();
    }
  }

  /** Every write that a service account has made, oldest first, as "verb resource/name". */
  writesOf(namespace: string, serviceAccount: string): string[] {
    return readFileSync(this.#path("audit.log"), "utf8")
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line))
      .filter(({ user }) => user.username === `system:serviceaccount:${namespace}:${serviceAccount}`)
      .map(({ verb, objectRef }) => `${verb} ${objectRef.resource}/${objectRef.name}`);
  }

  async stop(): Promise<void> {
    this.admin?.close();
    await Promise.all([...this.#children.keys()].map((name) => this.#kill(name)));
    process.off("exit", this.#cleanUp);
    this.#cleanUp();
  }

  async #start(): Promise<void> {
    this.#programs = await labPrograms(["etcd", "kube-apiserver", "kubectl", "helm"]);
    const [port, etcdPort, peerPort] = await freePorts(3);
    this.#port = port;
    this.#etcdUrl = `http://127.0.0.1:${etcdPort}`;
    const peerUrl = `http://127.0.0.1:${peerPort}`;
    this.#spawn("etcd", [
      `--data-dir=${this.#path("etcd")}`,
      `--listen-client-urls=${this.#etcdUrl}`,
      `--advertise-client-urls=${this.#etcdUrl}`,
      `--listen-peer-urls=${peerUrl}`,
      `--initial-advertise-peer-urls=${peerUrl}`,
      `--initial-cluster=default=${peerUrl}`,
      "--unsafe-no-fsync",
    ]);
    this.#writeConfiguration();
    await this.#startApiServer();
  }

  #writeConfiguration(): void {
    const token = randomUUID();
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const files = {
      token,
      "tokens.csv": `${token},admin,admin,system:masters\n`,
      "accounts.key": privateKey.export({ type: "sec1", format: "pem" }),
      "audit.json": JSON.stringify({
        apiVersion: "audit.k8s.io/v1",
        kind: "Policy",
        omitStages: ["RequestReceived"],
        rules: [
          {
            level: "Metadata",
            userGroups: ["system:serviceaccounts"],
            verbs: ["create", "update", "patch", "delete"],
          },
        ],
      }),
      kubeconfig: JSON.stringify({
        apiVersion: "v1",
        kind: "Config",
        clusters: [
          {
            name: "test",
            cluster: {
              server: `https://127.0.0.1:${this.#port}`,
              "certificate-authority": this.#path("apiserver.crt"),
            },
          },
        ],
        users: [{ name: "test", user: { token } }],
        contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
        "current-context": "test",
      }),
    };
    for (const [name, content] of Object.entries(files))
      writeFileSync(this.#path(name), content, { mode: 0o600 });
  }

  async #startApiServer(): Promise<void> {
    const child = this.#spawn("kube-apiserver", [
      `--etcd-servers=${this.#etcdUrl}`,
      "--bind-address=127.0.0.1",
      "--advertise-address=127.0.0.1",
      "--endpoint-reconciler-type=none",
      `--secure-port=${this.#port}`,
      `--cert-dir=${this.#dir}`,
      `--token-auth-file=${this.#path("tokens.csv")}`,
      "--authorization-mode=RBAC",
      "--service-account-issuer=https://kubernetes.default.svc",
      `--service-account-key-file=${this.#path("accounts.key")}`,
      `--service-account-signing-key-file=${this.#path("accounts.key")}`,
      `--service-cluster-ip-range=${this.#serviceRanges}`,
      "--allow-privileged",
      // No controller makes each namespace's default service account.
      "--disable-admission-plugins=ServiceAccount",
      "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
      `--audit-policy-file=${this.#path("audit.json")}`,
      `--audit-log-path=${this.#path("audit.log")}`,
    ]);
    await eventually(async () => {
      if (child.exitCode !== null) return;
      // The API server makes its own certificate as it starts, and writes the key last.
      accessSync(this.#path("apiserver.key"));
      this.env ??= this.#envWith(readFileSync(this.#path("token"), "utf8"));
      this.admin ??= new ApiClient(inCluster(this.env), { manager: "test", timeoutMs: 30_000 });
      if (!(await this.admin.get(NAMESPACES, "default"))) throw new Error("the API server did not start");
      await this.kubectl(["get", "--raw=/readyz"]);
    }, START_TIMEOUT_MS);
    if (child.exitCode === null) return;
    throw new Error(
      `kube-apiserver exited:\n${readFileSync(this.#path("kube-apiserver.log"), "utf8").slice(-2000)}`,
    );
  }

  async #installCrds(): Promise<void> {
    await Promise.all(DEFINITIONS.map((definition) => this.admin.create(CRDS, crdOf(definition))));
    await Promise.all(DEFINITIONS.map(({ kind }) => eventually(() => this.admin.list(kind))));
  }

  #envWith(token: string): Record<string, string> {
    const dir = mkdtempSync(this.#path("account-"));
    copyFileSync(this.#path("apiserver.crt"), join(dir, "ca.crt"));
    writeFileSync(join(dir, "token"), token);
    return {
      KUBERNETES_SERVICE_HOST: "127.0.0.1",
      KUBERNETES_SERVICE_PORT: String(this.#port),
      AEROLINK_SERVICE_ACCOUNT_DIR: dir,
    };
  }

  #spawn(name: string, args: readonly string[]): ChildProcess {
    const log = openSync(this.#path(`${name}.log`), "w");
    const child = spawn(join(this.#programs, name), args, { stdio: ["ignore", log, log] });
    closeSync(log);
    this.#children.set(name, child);
    return child;
  }

  async #kill(name: string): Promise<void> {
    const child = this.#children.get(name);
    this.#children.delete(name);
    if (child?.kill("SIGKILL")) await once(child, "exit");
  }

  #run(name: string, args: readonly string[], input: string): Promise<string> {
    const env = { HOME: this.#dir, KUBECONFIG: this.#path("kubeconfig") };
    return new Promise((resolve, reject) => {
      const child = execFile(
        join(this.#programs, name),
        args,
        { env, maxBuffer: 2 ** 24 },
        (error, stdout, stderr) => (error ? reject(new Error(stderr || error.message)) : resolve(stdout)),
      );
      // The program may exit before it reads; its own error then says why.
      child.stdin?.on("error", () => {}).end(input);
    });
  }

  #path(name: string): string {
    return join(this.#dir, name);
  }
}
