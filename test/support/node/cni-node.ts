/** A real agent in this process's network namespace, with a fake link and a fake cluster around it. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { Registry } from "prom-client";
import { linkPorts } from "../../../api/names.ts";
import { Agent } from "../../../cni/agent/agent.ts";
import { execute } from "../../../cni/plugin/main.ts";
import { vethName } from "../../../cni/protocol/names.ts";
import { isReserved } from "../../../kube/resources/reserve.ts";
import {
  contains,
  familyOf,
  formatPrefix,
  fullLength,
  overlaps,
  parsePrefix,
} from "../../../link/wire/ip/address.ts";
import { eventually } from "../cluster/api-server.ts";
import { createNamespace } from "../network-namespace.ts";
import { installPaths, writeImage } from "./cni-files.ts";

export const sh = (script: string): string =>
  execFileSync("sh", ["-ec", script], { encoding: "utf8", stdio: "pipe" });

export function linkSpec(name, port, prefixes) {
  const settings = { mtu: 1400, servicePrefixes: prefixes.map(parsePrefix) };
  return { name, ports: linkPorts(port), config: { settings, addresses: [], fastPath: true } };
}

/** Stands for the Servers of every link. Like theirs, its leases outlive an agent. */
class FakeServers {
  leases = new Map();
  /** What each Client was started with, oldest first. */
  starts = [];
  attached = new Map();
  /** While set, a pod's request waits for it. */
  gate: Promise<void> | undefined;
  notReady: string | undefined;
  losesReleases = false;
  /** Off, they are Servers of a release that knows no reserves. */
  fillsReserves = false;
  /** The names of the pods that a reserve does not suit. */
  unsuited = new Set();

  #diversions = new Set();

  /** The veths whose packets cross the stack for this reason. */
  diverted(reason) {
    return [...this.attached.keys()].filter((id) => this.#diversions.has(`${reason} ${id}`)).map(vethName);
  }

  podLeases() {
    return [...this.leases.values()].filter(({ holder }) => holder.pod && !isReserved(holder));
  }

  reserved() {
    return [...this.leases.values()].filter(({ holder }) => isReserved(holder));
  }

  startRuntime = async (options) => {
    this.starts.push(options);
    const name = `aerolink${options.port}`;
    sh(
      `test -n "$(ip link | grep ${name})" || ip tuntap add ${name} mode tap; ip link set ${name} arp off up`,
    );
    const [{ ifindex }] = JSON.parse(sh(`ip -j link show ${name}`));
    let { config } = options;
    return {
      device: { name, ifindex },
      configure: (next) => (config = next),
      request: async (holder, wants) => {
        if (isReserved(holder) && !this.fillsReserves) return { kind: "refused", message: "no such pod" };
        const spare = this.reserved().find((it) => it.holder.id === holder.id);
        if (spare && this.unsuited.has(holder.pod.name)) return { kind: "refused", message: "unsuited" };
        if (spare) spare.holder = holder;
        else if (holder.pod) await this.gate;
        if (this.notReady) return { kind: "unavailable", message: this.notReady };
        return this.#allocate(options.link, config.settings.servicePrefixes, holder, wants);
      },
      attach: (id, attachment) => {
        const up =
          attachment.kind === "pod" &&
          JSON.parse(sh("ip -j link show up")).some((it) => it.ifindex === attachment.ifindex);
        assert.ok(!up, "a veth must be down until the Client has it");
        this.attached.set(id, attachment);
      },
      setTrafficClass: (id, dscp) => this.attached.set(id, { ...this.attached.get(id), dscp }),
      isolate: (id) => assert.ok(this.attached.has(id), "only an attached pod can be isolated"),
      viaStack: (id, reason, on) => {
        assert.ok(this.attached.has(id), "only an attached pod can be diverted");
        this.#diversions[on ? "add" : "delete"](`${reason} ${id}`);
      },
      release: (id) => {
        this.attached.delete(id);
        if (!this.losesReleases) this.leases.delete(id);
      },
      status: () => ({ servers: [], dataPath: { mode: "kernel" } }),
      whyNotReady: () => this.notReady,
      stop: async () => {},
      remove: async () => {
        for (const [id, lease] of this.leases) if (lease.link === options.link) this.leases.delete(id);
        sh(`ip link del ${name}`);
      },
    };
  };

  #allocate(link, pools, holder, wants) {
    const known = this.leases.get(holder.id);
    if (known) return { kind: "granted", delegations: known.delegations };
    const taken = [...this.leases.values()].flatMap((lease) => lease.delegations);
    const delegations = [];
    for (const { family, length = family === 4 ? 32 : 64 } of wants) {
      const pool = pools.find(({ address }) => familyOf(address) === family);
      if (!pool) continue;
      const prefix = { address: pool.address, length: fullLength(family, length) };
      do prefix.address += 1n << BigInt(128 - prefix.length);
      while (taken.some((it) => overlaps(it.prefix, prefix)));
      if (!contains(pool, prefix.address))
        return { kind: "refused", message: `${formatPrefix(pool)} is full` };
      delegations.push({ prefix, generation: 1 });
    }
    this.leases.set(holder.id, { link, holder, delegations });
    return { kind: "granted", delegations };
  }
}

class FakeCluster {
  /** Unset: the API server has not answered. */
  specs;
  annotations = new Map();
  hostPorts = new Map();
  prefixes = new Map();
  verdicts = new Map();
  events = [];
  removed = [];
  /** What the kubelet reports. */
  pods = [];

  nodes = [];
  /** Of the links that the node is not on. */
  otherPrefixes = [];

  #servers;

  constructor(servers) {
    this.#servers = servers;
  }

  links = () => this.specs;
  leases = async () =>
    [...this.#servers.leases.values()].flatMap(({ link, holder, delegations }) =>
      delegations.map(({ prefix, generation }) => ({
        spec: {
          link,
          prefix: formatPrefix(prefix),
          client: "n1",
          holder: holder.id,
          generation,
          pod: holder.pod,
        },
      })),
    );
  addressedPods = async () => this.pods;
  infraWireGuardPorts = () => [];
  servicePrefixes = () => this.otherPrefixes;
  nodeAddresses = (needed) => (needed ? this.nodes : []);
  onChange() {}
  findPod = async ({ namespace, name }) => ({
    identity: { namespace, name, uid: `uid-${name}` },
    annotations: this.annotations.get(name) ?? {},
  });
  knowsPods = () => true;
  knownPod = ({ name }) => ({
    annotations: this.annotations.get(name) ?? {},
    hostPorts: this.hostPorts.get(name) ?? [],
  });
  sandboxFailures = async () => [];
  warn = (pod, reason, message) => this.events.push({ pod: pod.name, reason, message });
  removePod = (pod) => this.removed.push(pod.name);
  publishPrefixes = async (pod, prefixes) => void this.prefixes.set(pod.name, prefixes);
  publishStatus = async (link, verdict) => void this.verdicts.set(link, verdict);
}

export class TestNode {
  readonly dir = mkdtempSync(join(tmpdir(), "aerolink-cni-"));
  readonly socket = join(this.dir, "run/agent.sock");
  readonly stateDir = join(this.dir, "state");
  readonly servers = new FakeServers();
  readonly cluster = new FakeCluster(this.servers);
  role;
  policies;
  localServices;
  readProxyConfig = async () => undefined;
  fastPath = { generation: 0 };
  systemBus;
  repairIntervalMs = 250;
  agent: Agent | undefined;
  registry: Registry;
  readonly #namespaces = [];

  /** Stopped and cleaned up when the test ends. Call `isolateThisProcess` first. */
  static create(t, specs = [linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"])]): TestNode {
    assert.equal(process.env.AEROLINK_TEST_ISOLATED, String(process.pid));
    const node = new TestNode();
    node.cluster.specs = specs;
    writeImage(node.dir);
    t.after(() => node.#cleanUp());
    return node;
  }

  static async ready(t, specs?): Promise<TestNode> {
    const node = TestNode.create(t, specs);
    await node.start();
    await node.settled();
    return node;
  }

  async start(): Promise<void> {
    this.registry = new Registry();
    this.agent = await Agent.start({
      node: "n1",
      cluster: this.cluster,
      startRuntime: this.servers.startRuntime,
      socket: this.socket,
      stateDir: this.stateDir,
      install: installPaths(this.dir),
      role: this.role,
      policies: this.policies,
      fastPath: this.fastPath,
      systemBus: this.systemBus,
      readProxyConfig: this.readProxyConfig,
      localServices: this.localServices,
      registry: this.registry,
      log: pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" }),
      repairIntervalMs: this.repairIntervalMs,
    });
  }

  /** Waits until the agent is ready, and has the node's addresses in its routes and rules. */
  settled(): Promise<void> {
    return eventually(() => {
      assert.equal(this.agent.whyNotReady(), undefined);
      const shown = sh("nft list table inet aerolink");
      for (const { holder, delegations } of this.servers.leases.values()) {
        if (!holder.pod)
          assert.ok(shown.includes(`saddr ${formatPrefix(delegations[0].prefix).replace("/32", "")} `));
      }
    });
  }

  async stop(): Promise<void> {
    await this.agent?.stop();
    this.agent = undefined;
  }

  async namespace() {
    const namespace = await createNamespace();
    this.#namespaces.push(namespace);
    return namespace;
  }

  /** A pod's sandbox, not yet attached. */
  async sandbox(name, annotations = {}, container = `${name}-1`) {
    const namespace = await this.namespace();
    this.cluster.annotations.set(name, annotations);
    const env = {
      CNI_CONTAINERID: container,
      CNI_NETNS: namespace.path,
      CNI_IFNAME: "eth0",
      CNI_ARGS: `IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=${name}`,
    };
    return {
      ...namespace,
      env,
      cni: (command, config?, more?) => this.cni(command, config, { ...env, ...more }),
    };
  }

  /** An attached sandbox. */
  async pod(...args) {
    const sandbox = await this.sandbox(...args);
    const result = await sandbox.cni("ADD");
    assert.equal(result.msg, undefined);
    const [v4, v6] = result.ips.map(({ address }) => address.split("/")[0]);
    return { ...sandbox, result, v4, v6, veth: result.interfaces[0].name };
  }

  config(more = {}): string {
    return JSON.stringify({
      cniVersion: "1.1.0",
      name: "net",
      type: "aerolink",
      socket: this.socket,
      stateDir: this.stateDir,
      ...more,
    });
  }

  /** Runs the plugin's code in this process. Gives its result or error, or nothing. */
  async cni(command, config = {}, env = {}) {
    const { output } = await execute({ ...env, CNI_COMMAND: command }, async () =>
      Buffer.from(this.config(config)),
    );
    return output;
  }

  veths(): string[] {
    return sh("ip -br link").match(/^aero[0-9a-f]{11}/gm) ?? [];
  }

  async #cleanUp(): Promise<void> {
    await this.stop();
    const removals = JSON.parse(sh("ip -j link")).filter(({ ifname }) => ifname !== "lo");
    sh(
      `${removals.map(({ ifname }) => `ip link set ${ifname} group 7;`).join("")} ip link del group 7 || true; nft flush ruleset`,
    );
    await Promise.all(this.#namespaces.map((namespace) => namespace[Symbol.asyncDispose]()));
    rmSync(this.dir, { recursive: true });
  }
}
