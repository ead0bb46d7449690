/**
 * The site is the lab's cluster, arranged for a load: the default two Servers, and on a third node one Relay and the
 * real agent that is measured.
 */
import type { AeroLink } from "../../api/kinds.ts";
import { DEFAULT_LINK, type LinkPorts, linkPorts } from "../../api/names.ts";
import { waitFor } from "../../process/wait.ts";
import { onNode } from "../fixtures/extra-link.ts";
import { type RunningPod, Workspace } from "../fixtures/pods.ts";
import { UnderlayRig } from "../fixtures/underlays.ts";
import { NAMESPACE } from "../install.ts";
import type { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { podsOf } from "../probes/components.ts";
import { Metrics } from "../probes/metrics.ts";
import { LabProcess } from "../probes/processes.ts";

const SERVER_LABEL = "lab.aerolink.dev/server";
const WRITES = ["POST", "PUT", "PATCH", "APPLY", "DELETE"];

/** They would take virtual nodes for dead, and evict their pods. Neither has a part in Aerolink's work. */
export function pauseControllers(controlPlane: Sandbox): void {
  for (const daemon of ["kube-controller-manager", "kube-scheduler"])
    controlPlane.signalDaemon(daemon, "SIGSTOP");
}

export class Site {
  readonly rig: UnderlayRig;
  readonly workspace: Workspace;
  readonly ports: LinkPorts;
  /** Has the control plane, and the Server that survives. */
  readonly first: Sandbox;
  /** Its Server is the one that gets lost. */
  readonly second: Sandbox;
  /** Has the Relay, and the agent that is watched. */
  readonly third: Sandbox;
  readonly serverIds: Readonly<Record<"first" | "second", number>>;
  readonly #lab: Lab;

  static async arrange(lab: Lab): Promise<Site> {
    const cluster = lab.cluster();
    const rig = new UnderlayRig(lab);
    const serverNodes = cluster.nodes.slice(0, 2);
    await cluster.kubectl(["label", "--overwrite", "node", ...serverNodes, `${SERVER_LABEL}=true`]);
    await rig.patchLink({
      servers: { nodeSelector: { [SERVER_LABEL]: "true" } },
      relays: onNode(cluster.nodes[2]),
    });
    for (const role of ["server", "relay"])
      await cluster.rolledOut(`deployment/aerolink-${role}-${DEFAULT_LINK}`, NAMESPACE);
    const link = await waitFor("a Server on each of the first two nodes", async () => {
      const link = await cluster.get<AeroLink>("aerolink", DEFAULT_LINK);
      const nodes = link.status?.servers?.map(({ node }) => node).sort();
      return nodes?.join() === serverNodes.join() && link.status?.readyServers === "2/2" && link;
    });
    return new Site(lab, rig, await Workspace.createUnique(cluster, "scale"), link);
  }

  private constructor(lab: Lab, rig: UnderlayRig, workspace: Workspace, { status }: AeroLink) {
    const [first = "", second = "", third = ""] = lab.cluster().nodes;
    this.#lab = lab;
    this.rig = rig;
    this.workspace = workspace;
    this.ports = linkPorts(status?.port ?? 0);
    this.first = lab.host(first);
    this.second = lab.host(second);
    this.third = lab.host(third);
    const idOn = (name: string): number => status?.servers?.find(({ node }) => node === name)?.id ?? 0;
    this.serverIds = { first: idOn(first), second: idOn(second) };
  }

  /** Real pods on the watched node, each of which talks to one elsewhere for as long as the run can last. */
  async startTalkers(count: number): Promise<readonly RunningPod[]> {
    const [listener] = await this.workspace.startPods([{ name: "listener", node: this.first.name }]);
    const command = ["timeout", "3600", "ping", "-q", listener.address(6)];
    return this.workspace.startPods(
      Array.from({ length: count }, (_, index) => ({
        name: `talker-${index}`,
        node: this.third.name,
        command,
      })),
    );
  }

  async relayRoutes(): Promise<number> {
    return (await Metrics.scrape([this.third], this.ports.relayMonitoring)).sum("aerolink_routes");
  }

  /** The routes of both Servers together. */
  async bindings(): Promise<number> {
    return (await Metrics.scrape([this.first, this.second], this.ports.serverMonitoring)).sum(
      "aerolink_routes",
    );
  }

  /** Counts so far, of requests about Aerolink's resources. Reads of pods count too, since a Server checks each. */
  async apiRequests(): Promise<{ all: number; writes: number }> {
    const page = await this.#lab.cluster().kubectl(["get", "--raw=/metrics"]);
    const metrics = Metrics.parse(page);
    const count = (labels: Record<string, string>): number => metrics.sum("apiserver_request_total", labels);
    const group = "aerolink.dev";
    return {
      all: count({ group }) + count({ resource: "pods", verb: "GET" }),
      writes: WRITES.reduce((total, verb) => total + count({ group, verb }), 0),
    };
  }

  async processes(): Promise<Record<"Agent" | "Server", LabProcess> & Record<string, LabProcess>> {
    const [operator] = await podsOf(this.#lab.cluster(), ["operator"]);
    return {
      Agent: LabProcess.find(this.third, ["aerolink", "agent"]),
      Server: LabProcess.find(this.first, ["aerolink", "server"]),
      "Second Server": LabProcess.find(this.second, ["aerolink", "server"]),
      "Server's gobgpd": LabProcess.gobgpd(this.first, "server", DEFAULT_LINK),
      Relay: LabProcess.find(this.third, ["aerolink", "relay"]),
      "Relay's gobgpd": LabProcess.gobgpd(this.third, "relay", DEFAULT_LINK),
      Operator: LabProcess.find(this.#lab.host(operator?.spec?.nodeName ?? ""), ["aerolink", "operator"]),
      "API server": LabProcess.find(this.first, ["kube-apiserver"]),
      etcd: LabProcess.find(this.first, ["etcd"]),
    };
  }
}
