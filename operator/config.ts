import { Ajv } from "ajv";
import Type, { type Static } from "typebox";
import { MAX_PORT } from "../api/names.ts";
import { required } from "../process/environment.ts";
import { messageOf } from "../process/errors.ts";

const Port = Type.Integer({ minimum: 1, maximum: MAX_PORT });
const Name = Type.String({ minLength: 1 });
const Spec = Type.Record(Type.String(), Type.Unknown());

/** What the chart passes in `AEROLINK_CONFIG`. */
const Settings = Type.Object({
  httpPort: Port,
  agentHttpPort: Port,
  primaryNetwork: Type.Optional(Type.Boolean()),
  members: Type.Object({
    image: Name,
    imagePullPolicy: Name,
    imagePullSecrets: Type.Array(Type.Object({ name: Name })),
    priorityClassName: Type.String(),
    env: Type.Array(Type.Object({ name: Name, value: Type.String() })),
  }),
  multiClusterServices: Type.Optional(Type.Object({ link: Name })),
  defaults: Type.Optional(Type.Object({ link: Spec, ipv4: Type.Optional(Spec), ipv6: Type.Optional(Spec) })),
});

export interface Config extends Static<typeof Settings> {
  readonly namespace: string;
  readonly podName: string;
}

export function readConfig(env: NodeJS.ProcessEnv): Config {
  const settings = parseJson(required(env, "AEROLINK_CONFIG"));
  const ajv = new Ajv();
  if (!ajv.validate<Static<typeof Settings>>(Settings, settings)) {
    throw new Error(ajv.errorsText(ajv.errors, { dataVar: "AEROLINK_CONFIG" }));
  }
  return { ...settings, namespace: required(env, "POD_NAMESPACE"), podName: required(env, "POD_NAME") };
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`AEROLINK_CONFIG is not JSON: ${messageOf(error)}`);
  }
}
