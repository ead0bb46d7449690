/** An offer is what one cluster tells the others of a Service that it exports: the content of an AeroDocument. */
import { Ajv } from "ajv";
import Type, { type Static } from "typebox";
import type { Schema } from "../../api/crd/definitions.ts";
import { closed } from "../../api/crd/validate.ts";
import { DNS_LABEL } from "../../api/fields/common.ts";
import { MAX_PORT } from "../../api/names.ts";
import { isPlainIp } from "../../link/wire/ip/address.ts";

export const TOPIC = "services";

/** The limit for one Service in one cluster. It is also the most that an EndpointSlice holds. */
export const MAX_ENDPOINTS = 1000;
const MAX_PORTS = 100;
const MAX_GROUPS = 32;
const MAX_EXPORTED_KEYS = 32;
const MAX_ANNOTATION_LENGTH = 4096;
const MAX_AFFINITY_SECONDS = 86_400;

// These are as strict as the API server. One peer's offer must not get an object refused that others share.
const WORD = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";
const PART = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
const QualifiedName = Type.String({ maxLength: 253, pattern: `^(${PART}(\\.${PART})*/)?${WORD}$` });
const LabelValue = Type.String({ pattern: `^(${WORD})?$` });
const DnsLabel = Type.String({ maxLength: 63, pattern: DNS_LABEL });
const PortName = Type.Union([DnsLabel, Type.Literal("")]);
const PortNumber = Type.Integer({ minimum: 1, maximum: MAX_PORT });

function exported(additionalProperties: Type.TString): Type.TUnsafe<Record<string, string>> {
  const limits = { propertyNames: QualifiedName, maxProperties: MAX_EXPORTED_KEYS };
  return Type.Unsafe<Record<string, string>>({ type: "object", additionalProperties, ...limits });
}

const Port = Type.Object({
  name: PortName,
  protocol: Type.Enum(["TCP", "UDP", "SCTP"]),
  port: PortNumber,
  appProtocol: Type.Optional(QualifiedName),
});

const Endpoint = Type.Object({
  /** A pod's, in each family, whichever ones the Service has. */
  addresses: Type.Array(Type.String({ format: "ip" }), { maxItems: 2 }),
  ready: Type.Boolean(),
  serving: Type.Boolean(),
  terminating: Type.Boolean(),
  hostname: Type.Optional(DnsLabel),
  zone: Type.Optional(LabelValue),
});

/** The endpoints that listen on the same numbers. */
const Group = Type.Object({
  targets: Type.Array(Type.Object({ name: PortName, port: PortNumber }), { maxItems: MAX_PORTS }),
  endpoints: Type.Array(Endpoint, { maxItems: MAX_ENDPOINTS }),
});

const Offer = Type.Object({
  /** When the ServiceExport was created, in milliseconds since the epoch. */
  since: Type.Integer(),
  type: Type.Enum(["ClusterSetIP", "Headless"]),
  families: Type.Array(Type.Enum([4, 6]), { maxItems: 2 }),
  ports: Type.Array(Port, { maxItems: MAX_PORTS }),
  /** Unset: no session affinity. */
  affinitySeconds: Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_AFFINITY_SECONDS })),
  internalTrafficPolicy: Type.Enum(["Cluster", "Local"]),
  trafficDistribution: Type.Optional(Type.Enum(["PreferClose", "PreferSameZone", "PreferSameNode"])),
  labels: exported(LabelValue),
  annotations: exported(Type.String({ maxLength: MAX_ANNOTATION_LENGTH })),
  groups: Type.Array(Group, { maxItems: MAX_GROUPS }),
});

export type Port = Static<typeof Port>;
export type Endpoint = Static<typeof Endpoint>;
export type Group = Static<typeof Group>;
export type Offer = Static<typeof Offer>;

// Fields that a later release has added are dropped, so they reach no object here.
const ajv = new Ajv({
  removeAdditional: true,
  formats: { ip: isPlainIp },
});
const isOffer = ajv.compile<Offer>(closed(Offer as object as Schema));

/** The offer, or what is wrong with it. */
export function parseOffer(content: string): Offer | string {
  let value: unknown;
  try {
    value = JSON.parse(content);
  } catch {
    return "it is not JSON";
  }
  if (!isOffer(value)) return ajv.errorsText(isOffer.errors?.slice(0, 1), { dataVar: "offer" });
  if (value.type === "ClusterSetIP" && value.ports.length === 0) return "it has no ports";
  if (endpointsOf(value).length > MAX_ENDPOINTS) return `it has more than ${MAX_ENDPOINTS} endpoints`;
  return value;
}

export function endpointsOf({ groups }: Pick<Offer, "groups">): Endpoint[] {
  return groups.flatMap(({ endpoints }) => endpoints);
}

/** The offer with only the addresses that pass, and only the endpoints that still have one. */
export function narrow(offer: Offer, passes: (address: string) => boolean): Offer {
  const groups = offer.groups.map(({ targets, endpoints }) => ({
    targets,
    endpoints: endpoints
      .map((endpoint) => ({ ...endpoint, addresses: endpoint.addresses.filter(passes) }))
      .filter(({ addresses }) => addresses.length > 0),
  }));
  return { ...offer, groups: groups.filter(({ endpoints }) => endpoints.length > 0) };
}
