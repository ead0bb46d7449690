import Type, { type TObject, type TProperties } from "typebox";
import { mapSchema, type Schema, schemaOf } from "../../api/definitions.ts";
import { MAX_PORT } from "../../api/names.ts";
import { aeroLink } from "../../api/resources/aero-link.ts";
import { closed } from "../../api/validate.ts";

/** The chart's values.schema.json. The default link's spec is checked as the CRD would check it. */
export function valuesSchema(): object {
  const linkSpec = schemaOf(aeroLink).properties?.spec ?? {};
  const withoutRules = mapSchema(linkSpec, ({ "x-kubernetes-validations": _, ...rest }) => rest);
  const values = section({
    // Helm passes this to every chart that is a dependency of another.
    global: Type.Optional(anyObject),
    image: section({
      repository: Type.String({ minLength: 1 }),
      tag: Type.Unsafe({ type: ["string", "integer"] }),
      pullPolicy: Type.Enum(["Always", "IfNotPresent", "Never"]),
    }),
    imagePullSecrets: Type.Array(section({ name: Type.String({ minLength: 1 }) })),
    logLevel: Type.Enum(["trace", "debug", "info", "warn", "error"]),
    apiServer: section({ host: Type.String(), port: port(1) }),
    defaultLink: section({
      enabled: Type.Boolean(),
      spec: Type.Optional(Type.Unsafe<Schema>(closed(withoutRules))),
      ipv4: family("^[0-9]{1,3}(\\.[0-9]{1,3}){3}/[0-9]{1,2}$", 32),
      ipv6: family("^([0-9A-Fa-f]*:[0-9A-Fa-f:]+/[0-9]{1,2})?$", 64),
    }),
    cni: section({
      primary: Type.Boolean(),
      chainedPlugins: Type.Array(Type.Object({ type: Type.String({ pattern: "^[\\w][\\w.-]*$" }) })),
    }),
    networkPolicy: section({ enabled: Type.Boolean() }),
    multiClusterServices: Type.Optional(
      section({
        enabled: Type.Boolean(),
        link: Type.String({ minLength: 1 }),
        dnsServiceAccount: Type.String(),
      }),
    ),
    operator: section({ ...POD_FIELDS, replicas: Type.Integer({ minimum: 0 }) }),
    agent: section({
      ...POD_FIELDS,
      cniBinDir: absolutePath,
      cniConfDir: absolutePath,
      mountBpfFs: Type.Boolean(),
      privileged: Type.Boolean(),
    }),
    members: section({ priorityClassName: Type.String() }),
  });
  return { $schema: "http://json-schema.org/draft-07/schema#", ...values };
}

const anyObject = Type.Unsafe({ type: "object" });
const absolutePath = Type.String({ pattern: "^/" });

const POD_FIELDS = {
  httpPort: port(1024),
  priorityClassName: Type.String(),
  nodeSelector: Type.Optional(Type.Unsafe({ type: "object", additionalProperties: { type: "string" } })),
  tolerations: Type.Optional(Type.Array(anyObject)),
  resources: Type.Optional(anyObject),
};

function section(fields: TProperties): TObject {
  return Type.Object(fields, { additionalProperties: false });
}

function port(minimum: number): Type.TInteger {
  return Type.Integer({ minimum, maximum: MAX_PORT });
}

function family(pattern: string, longest: number): TObject {
  return section({
    enabled: Type.Boolean(),
    cidr: Type.String({ pattern }),
    delegationLength: Type.Optional(Type.Integer({ minimum: 1, maximum: longest })),
  });
}
