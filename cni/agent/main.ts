/** `aerolink agent`: the process that each node runs. */
import { once } from "node:events";
import { Registry } from "prom-client";
import { ApiClient } from "../../api/client.ts";
import { inCluster } from "../../api/connection.ts";
import { assetPath } from "../../link/datapath/assets.ts";
import { Dispatcher } from "../../link/datapath/dispatcher.ts";
import { native } from "../../link/datapath/native.ts";
import { ClientStation } from "../../link/runtime/client-station.ts";
import { createLogger } from "../../link/runtime/log.ts";
import { serveMonitoring } from "../../link/runtime/monitoring.ts";
import { WatchedPolicies } from "../policy/source.ts";
import { DEFAULT_SOCKET } from "../protocol/methods.ts";
import { DEFAULT_STATE_DIR } from "../protocol/names.ts";
import { Agent } from "./agent.ts";
import { KubernetesCluster } from "./cluster.ts";
import { cniRoleOf } from "./install.ts";
import { PROXY_CONFIG_URL, readProxyConfig } from "./kube-proxy.ts";

const DEFAULT_HTTP_PORT = "9680";

/** Resolves after SIGTERM or SIGINT, with the kernel still forwarding. */
export async function main(): Promise<void> {
  const { NODE_NAME: node, AEROLINK_HTTP_PORT: port = DEFAULT_HTTP_PORT } = process.env;
  if (!node) throw new Error("NODE_NAME must be the name of this node");
  if (!/^\d{1,5}$/.test(port)) throw new Error(`AEROLINK_HTTP_PORT is ${JSON.stringify(port)}, not a port`);
  const role = cniRoleOf(process.env);
  const stopping = Promise.race([once(process, "SIGTERM"), once(process, "SIGINT")]);
  const log = createLogger("agent");
  const registry = new Registry();
  await using started = new AsyncDisposableStack();

  // The port doubles as a lock: a second agent on the node fails here, before it touches anything.
  let agent: Agent | undefined;
  const whyNotReady = (): string | undefined => (agent ? agent.whyNotReady() : "starting");
  const monitoring = await serveMonitoring({ port: Number(port), registry, whyNotReady });
  started.defer(() => monitoring.close().closeAllConnections());

  native.mountBpfFs("/sys/fs/bpf");
  const dispatcher = Dispatcher.install();

  const api = new ApiClient(inCluster(), { manager: "aerolink-agent" });
  started.defer(() => api.close());
  const cluster = new KubernetesCluster(api, node, log, `${DEFAULT_STATE_DIR}/keys`);
  cluster.start();
  started.defer(() => cluster.stop());
  // Beside another primary network, policy is that network's business.
  const enforcing = role.primary && process.env.AEROLINK_NETWORK_POLICY !== "false";
  const policies = enforcing ? new WatchedPolicies({ api, node, log }) : undefined;
  policies?.start();
  started.defer(() => policies?.stop());

  agent = await Agent.start({
    node,
    cluster,
    startStation: (options) =>
      ClientStation.start({
        ...options,
        name: node,
        dispatcher,
        registry,
        log: log.child({ link: options.link }),
      }),
    socket: DEFAULT_SOCKET,
    stateDir: DEFAULT_STATE_DIR,
    install: {
      binDir: "/host/cni/bin",
      configDir: "/host/cni/net.d",
      plugin: process.execPath,
      helpersDir: assetPath("cni"),
    },
    role,
    policies,
    readProxyConfig: () => readProxyConfig(PROXY_CONFIG_URL),
    registry,
    log,
  });
  started.adopt(agent, (running) => running.stop());
  log.info({ node }, "started");
  await stopping;
}
