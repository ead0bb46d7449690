/** Commands reach a cluster as kubectl does: by a kubeconfig, a context and a namespace. */
import { type Command, Option } from "commander";
import { AERO_LINKS, type AeroLink } from "../api/kinds.ts";
import { ApiClient } from "../kube/client/client.ts";
import { ApiError } from "../kube/client/errors.ts";
import { type ConnectOptions, fromKubeconfig, type UserConnection } from "../kube/kubeconfig/kubeconfig.ts";
import { interruption } from "../process/interrupt.ts";
import { userFolder } from "./options.ts";

export function clusterOptions(command: Command): Command {
  return command
    .option("--kubeconfig <file>", "the kubeconfig to use (default: KUBECONFIG, or ~/.kube/config)")
    .option("--context <name>", "the context of the kubeconfig to use");
}

/** With no `use`, the flag is hidden and has no effect, as in kubectl for resources that have no namespace. */
export function namespaceOption(use?: string): Option {
  const option = new Option("-n, --namespace <name>", `the namespace: ${use}`);
  return use ? option : option.hideHelp();
}

/** Runs `task` with a client for the chosen cluster. Ctrl-C ends the calls that are under way. */
export async function withCluster<T>(
  options: ConnectOptions,
  task: (api: ApiClient, connection: UserConnection) => Promise<T>,
): Promise<T> {
  const connection = await fromKubeconfig(options, userFolder());
  // A login may wait for the user, so it comes before anything that has a time limit.
  await connection.credentials();
  const api = new ApiClient(connection, { manager: "aeroctl" });
  const signal = interruption();
  const close = (): void => api.close();
  signal?.addEventListener("abort", close);
  try {
    return await task(api, connection);
  } catch (error) {
    signal?.throwIfAborted();
    // The API server's own words for this are just "Unauthorized".
    if (!(error instanceof ApiError && error.code === 401)) throw error;
    const message = `the API server at ${connection.server.host} does not accept the kubeconfig's credentials`;
    throw new Error(message, { cause: error });
  } finally {
    signal?.removeEventListener("abort", close);
    close();
  }
}

export async function requireLink(api: ApiClient, name: string): Promise<AeroLink> {
  const link = await api.get(AERO_LINKS, name);
  if (!link) throw new Error(`the cluster has no AeroLink ${JSON.stringify(name)}; is Aerolink installed?`);
  return link;
}
