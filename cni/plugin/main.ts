/**
 * The CNI plugin is a process that the container runtime starts for each operation. It hands the work to the node's
 * agent.
 */
import {
  decodeJson,
  LATEST_VERSION,
  MAX_CONFIG_BYTES,
  parseConfig,
  SUPPORTED_VERSIONS,
  versionOf,
} from "./config.ts";
import { CniError, CODE } from "./errors.ts";
import { OPERATIONS } from "./operations.ts";
import { readUpTo, writeOutput } from "./stdio.ts";

export interface Outcome {
  readonly exitCode: 0 | 1;
  /** A result or an error, for standard output. */
  readonly output?: object;
}

export async function runPlugin(): Promise<void> {
  const { exitCode, output } = await execute(process.env, readStandardInput);
  if (output) writeOutput(`${JSON.stringify(output)}\n`);
  // The runtime waits for the exit, and this skips the tidying up of a natural end.
  process.exit(exitCode);
}

/** Never rejects. Input is read only for a known command, so a person who runs the plugin gets an answer. */
export async function execute(env: NodeJS.ProcessEnv, readInput: () => Promise<Buffer>): Promise<Outcome> {
  let cniVersion = LATEST_VERSION;
  try {
    const operation = OPERATIONS.get(env.CNI_COMMAND ?? "");
    if (!operation && env.CNI_COMMAND !== "VERSION") {
      const commands = [...OPERATIONS.keys(), "VERSION"].join(", ");
      throw new CniError(CODE.invalidEnvironment, `CNI_COMMAND must be one of ${commands}`);
    }
    const input = await readInput();
    const document = operation || input.toString().trim() ? decodeJson(input) : undefined;
    cniVersion = versionOf(document) ?? cniVersion;
    if (!operation) return { exitCode: 0, output: { cniVersion, supportedVersions: SUPPORTED_VERSIONS } };
    return { exitCode: 0, output: await operation(parseConfig(document), env) };
  } catch (error) {
    const code = error instanceof CniError ? error.code : CODE.internal;
    return { exitCode: 1, output: { cniVersion, code, msg: (error as Error).message } };
  }
}

async function readStandardInput(): Promise<Buffer> {
  try {
    return readUpTo(MAX_CONFIG_BYTES);
  } catch (error) {
    throw new CniError(
      CODE.ioFailure,
      `cannot read the configuration: ${(error as NodeJS.ErrnoException).code}`,
    );
  }
}
