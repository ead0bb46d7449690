/** The Grafana dashboard. test/lab/operations/monitoring.test.ts runs each of its queries. */

interface Panel {
  readonly title: string;
  readonly description: string;
  /** One of Grafana's. */
  readonly unit?: string;
  /** PromQL, by the legend of its series. */
  readonly queries: Readonly<Record<string, string>>;
  /** Makes it a single figure, which turns red at this value. */
  readonly alarmFrom?: number;
}

const NODE = 'node=~"$node"';
const LINK = 'link=~"$link"';
const LINK_AND_NODE = `${LINK}, ${NODE}`;
const PROCESS = `job="aerolink", ${NODE}`;
const DATASOURCE = { type: "prometheus", uid: "$datasource" };
const GRID_WIDTH = 24;

const rate = (metric: string, labels: string): string => `rate(${metric}{${labels}}[$__rate_interval])`;
const countZeros = (series: string): string => `sum(${series} == bool 0)`;
const sentBytes = (actions: string): string =>
  `sum(${rate("aerolink_bytes_total", `role="client", action=~"${actions}", ${LINK_AND_NODE}`)})`;
const addQuantile = (quantile: number): string =>
  `histogram_quantile(${quantile}, sum by (le) (${rate("aerolink_agent_cni_call_seconds_bucket", `method="add", ${NODE}`)}))`;

const ROWS: Readonly<Record<string, readonly Panel[]>> = {
  Health: [
    {
      title: "Links not ready",
      description: "kubectl get aerolinks -o wide gives the cause.",
      queries: { links: countZeros(`aerolink_link_ready{${LINK}}`) },
      alarmFrom: 1,
    },
    {
      title: "Nodes that cannot attach pods",
      description: "aeroctl doctor gives the cause.",
      queries: { nodes: countZeros(`min by (node) (aerolink_agent_link_ready{${LINK_AND_NODE}})`) },
      alarmFrom: 1,
    },
    {
      title: "Processes down or not ready",
      description: "Agents, Servers, Relays and operators.",
      queries: { processes: `count(up{${PROCESS}}) - (sum(aerolink_ready{${PROCESS}}) or vector(0))` },
      alarmFrom: 1,
    },
    {
      title: "BGP sessions missing",
      description: "Between Servers and Relays, as the Servers count them.",
      queries: {
        sessions: `sum(aerolink_bgp_neighbors{role="server", ${LINK_AND_NODE}} - aerolink_bgp_sessions)`,
      },
      alarmFrom: 1,
    },
    {
      title: "Fullest pool",
      description: "The share of its delegations that are taken.",
      unit: "percentunit",
      queries: { used: `max(1 - aerolink_pool_available{${LINK}} / aerolink_pool_capacity)` },
      alarmFrom: 0.9,
    },
    {
      title: "Largest clock offset",
      description: "Between a node and a Server. From 30 s, signed messages are refused.",
      unit: "s",
      queries: { offset: `max(aerolink_clock_offset_seconds{${LINK_AND_NODE}})` },
      alarmFrom: 15,
    },
  ],
  Traffic: [
    {
      title: "Throughput",
      description: "Nodes send direct or relayed, and deliver to their pods. Servers and Relays forward.",
      unit: "bps",
      queries: { "{{action}}": `8 * sum by (action) (${rate("aerolink_bytes_total", LINK_AND_NODE)})` },
    },
    {
      title: "Sent on direct paths",
      description: "The rest passes a Server. aeroctl path says why.",
      unit: "percentunit",
      queries: { direct: `${sentBytes("direct")} / ${sentBytes("direct|relayed")}` },
    },
    {
      title: "Packets, by where they are handled",
      description: "User space takes multicast and tunnel fragments, and costs far more CPU.",
      unit: "pps",
      queries: { "{{path}}": `sum by (path) (${rate("aerolink_packets_total", LINK_AND_NODE)})` },
    },
    {
      title: "Drops",
      description: "The link's, by reason, and those of NetworkPolicies. aeroctl drops shows the packets.",
      unit: "pps",
      queries: {
        "{{reason}}": `sum by (reason) (${rate("aerolink_drops_total", LINK_AND_NODE)}) > 0`,
        "policy, {{direction}}": `sum by (direction) (${rate("aerolink_policy_denied_packets_total", NODE)})`,
      },
    },
  ],
  Pods: [
    {
      title: "Pod interfaces",
      description: "By link.",
      queries: { "{{link}}": `sum by (link) (aerolink_agent_attachments{${LINK_AND_NODE}})` },
    },
    {
      title: "Pool use",
      description: "AeroPrefixes that stand in for each other count as one pool.",
      unit: "percentunit",
      queries: {
        "{{pool}}": `max by (pool) (1 - aerolink_pool_available{${LINK}} / aerolink_pool_capacity)`,
      },
    },
    {
      title: "CNI calls",
      description: "Attaching and detaching pods, by outcome.",
      unit: "ops",
      queries: {
        "{{method}} {{outcome}}": `sum by (method, outcome) (${rate("aerolink_agent_cni_call_seconds_count", `method=~"add|delete", ${NODE}`)})`,
      },
    },
    {
      title: "Time to attach a pod",
      description: "In the agent, with the wait for a Server's lease.",
      unit: "s",
      queries: { median: addQuantile(0.5), "99th percentile": addQuantile(0.99) },
    },
  ],
  Links: [
    {
      title: "Servers reachable",
      description: "From the node that reaches the fewest.",
      queries: { "{{link}}": `min by (link) (aerolink_servers_reachable{${LINK_AND_NODE}})` },
    },
    {
      title: "Paths",
      description: "From Clients, Servers and Relays to their neighbors. Probes cross those that are proven.",
      queries: {
        all: `sum(aerolink_paths{${LINK_AND_NODE}})`,
        proven: `sum(aerolink_paths_proven{${LINK_AND_NODE}})`,
      },
    },
    {
      title: "Routes",
      description: "In the largest table of each role.",
      queries: { "{{role}}": `max by (role) (aerolink_routes{${LINK_AND_NODE}})` },
    },
    {
      title: "Peers and tunnels",
      description: "1 while Ready. Empty if there are none.",
      queries: {
        "peer {{peer}}": `max by (peer) (aerolink_peer_ready{${LINK}})`,
        "tunnel {{tunnel}}": `max by (tunnel) (aerolink_tunnel_ready{${LINK}})`,
      },
    },
  ],
  Processes: [
    {
      title: "CPU",
      description: "Of the busiest process of each role, as a share of a core.",
      unit: "percentunit",
      queries: { "{{component}}": `max by (component) (${rate("process_cpu_seconds_total", PROCESS)})` },
    },
    {
      title: "Memory",
      description: "Of the largest process of each role.",
      unit: "bytes",
      queries: { "{{component}}": `max by (component) (process_resident_memory_bytes{${PROCESS}})` },
    },
    {
      title: "Reconciliations",
      description: "The operator's, by result. A conflict only means that a cache was behind.",
      unit: "ops",
      queries: {
        "{{result}}": `sum by (result) (${rate("aerolink_operator_reconciles_total", 'job="aerolink"')})`,
      },
    },
    {
      title: "Releases",
      description: "Processes, by the release that they run.",
      queries: { "{{version}}": `count by (version) (aerolink_build_info{${NODE}})` },
    },
  ],
};

export function dashboard(): object {
  const panels: object[] = [];
  let y = 0;
  for (const [title, row] of Object.entries(ROWS)) {
    panels.push({ type: "row", title, collapsed: false, gridPos: { x: 0, y: y++, w: GRID_WIDTH, h: 1 } });
    const w = GRID_WIDTH / row.length;
    const h = row.every(({ alarmFrom }) => alarmFrom !== undefined) ? 4 : 8;
    panels.push(...row.map((panel, index) => ({ ...panelOf(panel), gridPos: { x: index * w, y, w, h } })));
    y += h;
  }
  return {
    uid: "aerolink",
    title: "Aerolink",
    tags: ["aerolink", "networking"],
    schemaVersion: 39,
    graphTooltip: 1,
    refresh: "30s",
    time: { from: "now-1h", to: "now" },
    templating: {
      list: [
        { type: "datasource", name: "datasource", label: "Data source", query: "prometheus" },
        choice("link", "Link", "aerolink_link_ready"),
        choice("node", "Node", "aerolink_build_info"),
      ],
    },
    panels: panels.map((panel, index) => ({ id: index + 1, ...panel })),
  };
}

function panelOf({ title, description, unit = "short", queries, alarmFrom }: Panel): object {
  const isFigure = alarmFrom !== undefined;
  const steps = [
    { color: "green", value: null },
    { color: "red", value: alarmFrom },
  ];
  return {
    type: isFigure ? "stat" : "timeseries",
    title,
    description,
    datasource: DATASOURCE,
    fieldConfig: {
      defaults: isFigure ? { unit, thresholds: { mode: "absolute", steps } } : { unit, min: 0 },
      overrides: [],
    },
    targets: Object.entries(queries).map(([legendFormat, expr], index) => ({
      refId: String.fromCharCode("A".charCodeAt(0) + index),
      expr,
      legendFormat,
      instant: isFigure,
      range: !isFigure,
    })),
  };
}

/** A menu of the values that `metric` has for the label `name`. */
function choice(name: string, label: string, metric: string): object {
  return {
    type: "query",
    name,
    label,
    datasource: DATASOURCE,
    query: `label_values(${metric}, ${name})`,
    refresh: 2,
    sort: 1,
    multi: true,
    includeAll: true,
    allValue: ".*",
    current: { text: "All", value: "$__all" },
  };
}
