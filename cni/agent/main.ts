/** `aerolink agent`: the process that each node runs. */
import { dirname } from "node:path";
import { Registry } from "prom-client";
import type { AgentQuestions } from "../../kube/agent-questions.ts";
import { ApiClient } from "../../kube/client/client.ts";
import { inCluster } from "../../kube/client/connection.ts";
import { Dispatcher } from "../../link/datapath/dispatcher.ts";
import { ClientRuntime } from "../../link/runtime/client/client.ts";
import { Inspection } from "../../link/runtime/inspection/inspection.ts";
import { KernelDrops } from "../../link/runtime/inspection/kernel-drops.ts";
import type { RoleQuestions } from "../../link/wire/inspection.ts";
import { alignIntervals } from "../../process/intervals.ts";
import type { Logger } from "../../process/log.ts";
import { runLogged } from "../../process/logged-process.ts";
import { describeProcess, measureProcessLightly } from "../../process/process-metrics.ts";
import { runDirOf, serveInspection } from "../../process/sockets/inspection-socket.ts";
import { WatchedPolicies } from "../policy/source/source.ts";
import { DEFAULT_SOCKET } from "../protocol/methods.ts";
import { DEFAULT_STATE_DIR } from "../protocol/names.ts";
import { Agent } from "./agent.ts";
import { Cluster } from "./cluster/cluster.ts";
import { readProxyConfig } from "./cluster/kube-proxy.ts";
import { LocalServices } from "./cluster/local-services.ts";
import { SYSTEM_BUS_SOCKET } from "./firewalls/firewalld.ts";
import { cniRoleOf, pathsInPod } from "./install/installer.ts";
import { nodePathOf } from "./pods/netns-path.ts";
import { claimNode, untilStopped } from "./process/lifetime.ts";
import { watchMounts } from "./process/mounts.ts";
import { tuneV8 } from "./process/v8-flags.ts";

/** The agent's other intervals are multiples of this one. */
const SHORTEST_INTERVAL_MS = 250;

/** Resolves after SIGTERM or SIGINT, with the kernel still forwarding. */
export function main(): Promise<void> {
  tuneV8();
  alignIntervals(SHORTEST_INTERVAL_MS);
  return runLogged("agent", run);
}

async function run(log: Logger): Promise<void> {
  const { NODE_NAME: node } = process.env;
  if (!node) throw new Error("NODE_NAME must be the name of this node");
  const role = cniRoleOf(process.env);
  const stopping = untilStopped();
  const registry = new Registry();
  await using started = new AsyncDisposableStack();

  let agent: Agent | undefined;
  const whyNotReady = (): string | undefined => (agent ? agent.whyNotReady() : "starting");
  describeProcess(registry, whyNotReady);
  measureProcessLightly(registry);
  started.use(await claimNode({ registry, whyNotReady }));

  const dispatcher = Dispatcher.install();

  const api = new ApiClient(inCluster(), { manager: "aerolink-agent" });
  started.defer(() => api.close());
  const cluster = new Cluster(api, node, { log, registry }, `${DEFAULT_STATE_DIR}/keys`);
  cluster.start();
  started.defer(() => cluster.stop());
  // Beside another primary network, policy is that network's business.
  const enforcing = role.primary && process.env.AEROLINK_NETWORK_POLICY !== "false";
  const policies = enforcing ? new WatchedPolicies({ api, node, log }) : undefined;
  policies?.start();
  started.defer(() => policies?.stop());
  const localServices = role.primary ? new LocalServices(api, log) : undefined;
  localServices?.start();
  started.defer(() => localServices?.stop());

  const inspection = new Inspection();
  agent = await Agent.start({
    node,
    cluster,
    startRuntime: async (options) =>
      new ClientRuntime({
        ...options,
        name: node,
        dispatcher,
        registry,
        inspection,
        log: log.child({ link: options.link }),
      }),
    socket: DEFAULT_SOCKET,
    stateDir: DEFAULT_STATE_DIR,
    install: pathsInPod(),
    role,
    policies,
    fastPath: dispatcher.conntrack,
    systemBus: nodePathOf(SYSTEM_BUS_SOCKET),
    readProxyConfig,
    localServices,
    registry,
    log,
  });
  started.adopt(agent, (running) => running.stop());

  const { policy } = agent;
  inspection.drops.addSource(new KernelDrops());
  inspection.drops.addSource(policy.denials);
  started.use(
    await serveInspection<RoleQuestions & AgentQuestions>({ log, registry }, runDirOf(process.env), {
      ...inspection.handlers(registry),
      policy: (question, say) => say(policy.explain(question)),
    }),
  );
  log.info({ node }, "started");
  const { binDir, configDir } = pathsInPod();
  const folders = [binDir, configDir, dirname(DEFAULT_SOCKET), DEFAULT_STATE_DIR];
  const mounts = started.use(watchMounts({ log, registry }, folders));
  await Promise.race([stopping, mounts.lost.then((reason) => Promise.reject(reason))]);
}
