/** The CNI operations that take a network configuration. Each makes at most one call to the agent. */
import { readFileSync } from "node:fs";
import { DeleteNotes } from "../protocol/delete-notes.ts";
import { CallError, DEFAULT_SOCKET, METHODS, type Method, STATUS } from "../protocol/methods.ts";
import { DEFAULT_STATE_DIR, isVethName } from "../protocol/names.ts";
import { callAgent } from "./agent-call.ts";
import type { Config } from "./config-schema.ts";
import { attachmentOf, netnsOf, podOf } from "./environment.ts";
import { CniError, CODE } from "./errors.ts";
import { addressesIn, buildResult } from "./result.ts";

/** Gives what goes to standard output, if anything. */
type Operation = (config: Config, env: NodeJS.ProcessEnv) => Promise<object | undefined>;

/** Longer than the agent waits for the API server and a Server together, so that its error gets through. */
const CALL_TIMEOUT_MS = 60_000;
const DEL_TIMEOUT_MS = 15_000;
const STATUS_TIMEOUT_MS = 3_000;

const CODE_OF_STATUS: Readonly<Record<number, number>> = {
  [STATUS.invalidArgument]: CODE.invalidEnvironment,
  [STATUS.deadlineExceeded]: CODE.tryLater,
  [STATUS.notFound]: CODE.unknownContainer,
  [STATUS.failedPrecondition]: CODE.refused,
  [STATUS.unavailable]: CODE.tryLater,
};

export const OPERATIONS: ReadonlyMap<string, Operation> = new Map<string, Operation>([
  ["ADD", add],
  ["DEL", del],
  ["CHECK", check],
  ["STATUS", status],
  ["GC", collect],
]);

async function add(config: Config, env: NodeJS.ProcessEnv): Promise<object> {
  if (config.ipam?.type) {
    const field = `ipam.type ${JSON.stringify(config.ipam.type)}`;
    throw new CniError(CODE.unsupportedField, `${field} is not supported: addresses come from the link`);
  }
  const id = attachmentOf(env);
  const netns = netnsOf(env);
  const request = { id, netns, network: config.name, link: config.link ?? "", pod: podOf(env) };
  return buildResult(config, netns, await call(config, METHODS.add, request));
}

async function del(config: Config, env: NodeJS.ProcessEnv): Promise<undefined> {
  const id = attachmentOf(env);
  try {
    await call(config, METHODS.delete, { id }, DEL_TIMEOUT_MS);
  } catch (failure) {
    try {
      new DeleteNotes(config.stateDir ?? DEFAULT_STATE_DIR).leave(id);
    } catch (error) {
      // Only the errno's name: containerd takes some wordings, such as "no such file", for success.
      const { code } = error as NodeJS.ErrnoException;
      throw new CniError(
        CODE.tryLater,
        `the agent did not take the DEL, and leaving it a note failed: ${code}`,
      );
    }
    console.error(`left the DEL for the agent to finish: ${(failure as Error).message}`);
  }
}

async function check(config: Config, env: NodeJS.ProcessEnv): Promise<undefined> {
  const id = attachmentOf(env);
  const netns = netnsOf(env);
  if (!config.prevResult)
    throw new CniError(CODE.invalidConfig, "CHECK needs prevResult in the configuration");
  const addresses = addressesIn(config.prevResult, id.ifname);
  const routes = (config.prevResult.routes ?? []).map(({ dst }) => dst);
  await call(config, METHODS.check, { id, netns, addresses, routes });
}

async function status(config: Config): Promise<undefined> {
  requireLatest(config, "STATUS");
  try {
    await call(config, METHODS.status, { link: config.link ?? "" }, STATUS_TIMEOUT_MS);
  } catch (error) {
    // containerd turns a failure into a node that is not ready. Kubernetes then takes the node's pods
    // out of their Services and later evicts them, though the kernel still carries their traffic.
    if (config.keepNodeReady && nodeHasPods()) return;
    throw new CniError(CODE.notAvailable, (error as Error).message);
  }
}

async function collect(config: Config): Promise<undefined> {
  requireLatest(config, "GC");
  const listed = config["cni.dev/valid-attachments"];
  // With no list at all, nothing is known to be stale.
  if (listed === undefined) return;
  const valid = (listed ?? []).map(({ containerID, ifname }) => ({ container: containerID, ifname }));
  await call(config, METHODS.collect, { network: config.name, valid });
}

function requireLatest({ cniVersion }: Config, operation: string): void {
  if (cniVersion === "1.1.0") return;
  throw new CniError(CODE.incompatibleVersion, `${operation} needs CNI version 1.1.0, not ${cniVersion}`);
}

function nodeHasPods(): boolean {
  return readFileSync("/proc/self/net/dev", "utf8")
    .split(/[\s:]+/)
    .some(isVethName);
}

async function call<Request, Response>(
  config: Config,
  method: Method<Request, Response>,
  request: NoInfer<Request>,
  timeoutMs: number = CALL_TIMEOUT_MS,
): Promise<Response> {
  try {
    return await callAgent(config.socket ?? DEFAULT_SOCKET, method, request, timeoutMs);
  } catch (error) {
    if (!(error instanceof CallError)) throw error;
    throw new CniError(CODE_OF_STATUS[error.status] ?? CODE.internal, error.message);
  }
}
