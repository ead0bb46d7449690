/** These functions read the parameters that the container runtime passes as environment variables. */
import type { AttachmentId, PodRef } from "../generated/messages.js";
import { invalidVariables } from "../protocol/names.ts";
import { CniError, CODE } from "./errors.ts";

export function attachmentOf(env: NodeJS.ProcessEnv): AttachmentId {
  const id = { container: env.CNI_CONTAINERID ?? "", ifname: env.CNI_IFNAME ?? "" };
  const invalid = invalidVariables(id);
  if (invalid.length === 0) return id;
  const problems = invalid.map((name) =>
    env[name] ? `${name} is not valid: ${JSON.stringify(env[name])}` : `${name} is not set`,
  );
  throw new CniError(CODE.invalidEnvironment, problems.join("; "));
}

export function netnsOf(env: NodeJS.ProcessEnv): string {
  if (env.CNI_NETNS?.startsWith("/")) return env.CNI_NETNS;
  throw new CniError(CODE.invalidEnvironment, "CNI_NETNS must be the absolute path of a network namespace");
}

export function podOf(env: NodeJS.ProcessEnv): PodRef {
  const pairs = (env.CNI_ARGS ?? "").split(";");
  const argument = (key: string): string =>
    pairs.findLast((pair) => pair.startsWith(`${key}=`))?.slice(key.length + 1) ?? "";
  const namespace = argument("K8S_POD_NAMESPACE");
  const name = argument("K8S_POD_NAME");
  if (namespace && name) return { namespace, name, uid: argument("K8S_POD_UID") };
  const message =
    "CNI_ARGS must have K8S_POD_NAMESPACE and K8S_POD_NAME: prefixes are delegated to pods only";
  throw new CniError(CODE.invalidEnvironment, message);
}
