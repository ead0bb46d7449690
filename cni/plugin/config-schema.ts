/** The plugin's configuration. The plugin imports only the types, and runs a validator compiled from this. */
import Type from "typebox";

// Lengths are in the patterns, since `maxLength` would make the validator depend on ajv at run time.
const UnixPath = Type.String({ pattern: "^/[^\\u0000]{1,106}$" });

const Result = Type.Object({
  interfaces: Type.Optional(
    Type.Array(Type.Object({ name: Type.String(), sandbox: Type.Optional(Type.String()) })),
  ),
  ips: Type.Optional(
    Type.Array(Type.Object({ address: Type.String(), interface: Type.Optional(Type.Integer()) })),
  ),
  routes: Type.Optional(Type.Array(Type.Object({ dst: Type.String() }))),
});

/** Other keys are allowed, as runtimes and meta-plugins add their own. */
export const Config = Type.Object({
  cniVersion: Type.String(),
  name: Type.String({ pattern: "^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,254}$" }),
  link: Type.Optional(Type.String({ pattern: "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$" })),
  socket: Type.Optional(UnixPath),
  stateDir: Type.Optional(UnixPath),
  keepNodeReady: Type.Optional(Type.Boolean()),
  ipam: Type.Optional(Type.Object({ type: Type.Optional(Type.String()) })),
  prevResult: Type.Optional(Result),
  "cni.dev/valid-attachments": Type.Optional(
    Type.Unsafe<{ containerID: string; ifname: string }[] | null>({
      // libcni writes an empty list as null.
      type: ["array", "null"],
      items: Type.Object({ containerID: Type.String(), ifname: Type.String() }),
    }),
  ),
});

export type Config = Type.Static<typeof Config>;
export type Result = Type.Static<typeof Result>;
