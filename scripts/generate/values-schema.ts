import Type, { type TObject, type TProperties, type TSchema } from "typebox";
import { mapSchema, type Schema, schemaOf } from "../../api/crd/definitions.ts";
import { closed } from "../../api/crd/validate.ts";
import { MAX_PORT } from "../../api/names.ts";
import { aeroLink } from "../../api/resources/aero-link.ts";
import { PLATFORMS } from "./platforms.ts";

/**
 * The chart's values.schema.json. The default link's spec is checked as the CRD would check it.
 * A new value must be optional: `helm upgrade --reuse-values` leaves it out.
 */
export function valuesSchema(alerts: readonly string[]): object {
  const linkSpec = schemaOf(aeroLink).properties?.spec ?? {};
  const withoutRules = mapSchema(linkSpec, ({ "x-kubernetes-validations": _, ...rest }) => rest);
  const values = section({
    global: Type.Optional(object("Not used. Helm passes it to a chart that is a dependency of another.")),
    image: section({
      repository: text("The one image of every role.", { minLength: 1 }),
      tag: Type.Unsafe({ type: ["string", "integer"], description: "Empty: the chart's `appVersion`." }),
      pullPolicy: Type.Enum(["Always", "IfNotPresent", "Never"], { description: "For every pod." }),
    }),
    imagePullSecrets: Type.Array(section({ name: Type.String({ minLength: 1 }) }), {
      description: "For every pod, the Servers and Relays too. Such as `[{name: my-registry}]`.",
    }),
    platform: Type.Optional(
      Type.Enum(Object.keys(PLATFORMS), { description: "Picks [the nodes' CNI folders](#platforms)." }),
    ),
    logLevel: Type.Enum(["trace", "debug", "info", "warn", "error"], { description: "For every role." }),
    apiServer: section({
      host: text("Where the pods reach the API server. Empty: at its Service, through kube-proxy."),
      port: port(1, "Its port at that host."),
    }),
    defaultLink: section({
      enabled: flag(
        "Whether the operator creates the AeroLink `default` and its AeroPrefixes, and [applies changes](upgrade.md#changing-the-default-link) of these values to them.",
      ),
      spec: Type.Optional(
        Type.Unsafe<Schema>({
          ...closed(withoutRules),
          description: "Any of [an AeroLink's spec](resources.md#aerolink), such as `{mtu: 9000}`.",
        }),
      ),
      ipv4: family(32, "^[0-9]{1,3}(\\.[0-9]{1,3}){3}/[0-9]{1,2}$", "The pods' range."),
      ipv6: family(
        64,
        "^([0-9A-Fa-f]*:[0-9A-Fa-f:]+/[0-9]{1,2})?$",
        "The pods' range. Empty: a random unique local /40.",
      ),
    }),
    cni: section({
      primary: flag(
        "`false`: [another network](links.md#beside-another-primary-network) gives pods their first interface.",
      ),
      chainedPlugins: Type.Array(Type.Object({ type: Type.String({ pattern: "^[\\w][\\w.-]*$" }) }), {
        description: "[CNI plugins](networking.md#chained-plugins) to call after `portmap`.",
      }),
    }),
    networkPolicy: section({
      enabled: flag(
        "Whether [NetworkPolicies](policy.md) have an effect. They have none without `cni.primary`.",
      ),
    }),
    multiClusterServices: Type.Optional(
      section({
        enabled: flag(
          "`false`: the operator leaves [ServiceExports](services.md) to another implementation.",
        ),
        link: text("The link among whose peers Services are shared.", { minLength: 1 }),
        dnsServiceAccount: text(
          "CoreDNS's, in `kube-system`, which may then read ServiceImports. Empty: none.",
        ),
      }),
    ),
    operator: section({
      replicas: Type.Integer({
        minimum: 0,
        description: "More than one adds standbys, each on a node of its own.",
      }),
      ...podFields("Added to those for control-plane nodes and nodes that are not ready."),
    }),
    agent: section({
      ...podFields("The default puts an agent on every node."),
      cniBinDir: folder("Where the runtime looks for CNI plugins. Empty: the platform's."),
      cniConfDir: folder("Where it looks for their configuration. Empty: the platform's."),
      mountBpfFs: flag(
        "`false`: the nodes mount `/sys/fs/bpf` themselves, and [nothing is privileged](security.md#privileges).",
      ),
      privileged: flag(
        "`true`: for [a runtime](install.md#requirements) that denies other containers `/dev/net/tun`.",
      ),
    }),
    members: section({
      priorityClassName: text("Of the Servers and Relays. Their other settings are in each AeroLink."),
    }),
    monitoring: Type.Optional(monitoring(alerts)),
  });
  return { $schema: "http://json-schema.org/draft-07/schema#", ...values };
}

function monitoring(alerts: readonly string[]): TObject {
  const labels = strings("Further labels, for a Prometheus that selects by them.");
  return optionalSection({
    podMonitor: optionalSection({
      enabled: flag("A PodMonitor for [every role's metrics](monitoring.md). Needs the Prometheus Operator."),
      interval: text("Between scrapes, such as `30s`. Empty: Prometheus's own.", {
        pattern: "^([0-9]+h)?([0-9]+m)?([0-9]+s)?$",
      }),
      labels,
    }),
    alerts: optionalSection({
      enabled: flag(
        "A PrometheusRule with [the alerts](monitoring.md#alerts). Needs the Prometheus Operator.",
      ),
      disabled: Type.Array(Type.Enum(alerts), { description: "Names of alerts to leave out." }),
      labels,
    }),
    dashboard: optionalSection({
      enabled: flag("A ConfigMap with [the dashboard](monitoring.md#dashboard), for Grafana's sidecar."),
      namespace: text("Where the sidecar looks. Empty: the release's."),
      labels: strings('What the sidecar selects by. Empty: `grafana_dashboard: "1"`.'),
      annotations: strings("Such as the one that names the dashboard's folder."),
    }),
  });
}

function podFields(tolerations: string): TProperties {
  return {
    httpPort: port(1024, "Probes and metrics, on the node's address."),
    priorityClassName: text("Of its pods."),
    nodeSelector: Type.Optional(strings("Added to `kubernetes.io/os: linux`.")),
    tolerations: Type.Optional(Type.Array(Type.Unsafe({ type: "object" }), { description: tolerations })),
    resources: Type.Optional(object("Of its containers.")),
  };
}

function family(longest: number, pattern: string, range: string): TObject {
  return section({
    enabled: flag("Whether pods get a prefix of this family."),
    cidr: text(range, { pattern }),
    delegationLength: Type.Optional(
      Type.Integer({ minimum: 1, maximum: longest, description: `Of each pod's prefix. Unset: ${longest}.` }),
    ),
  });
}

function section(fields: TProperties): TObject {
  return Type.Object(fields, { additionalProperties: false });
}

function optionalSection(fields: TProperties): TObject {
  return section(Type.Partial(Type.Object(fields)).properties);
}

function flag(description: string): TSchema {
  return Type.Boolean({ description });
}

function text(description: string, options: Type.TStringOptions = {}): TSchema {
  return Type.String({ ...options, description });
}

function folder(description: string): TSchema {
  return text(description, { pattern: "^(/|$)" });
}

function port(minimum: number, description: string): TSchema {
  return Type.Integer({ minimum, maximum: MAX_PORT, description });
}

function object(description: string): TSchema {
  return Type.Unsafe({ type: "object", description });
}

function strings(description: string): TSchema {
  return Type.Unsafe({ type: "object", additionalProperties: { type: "string" }, description });
}
