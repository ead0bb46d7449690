import { execFile } from "node:child_process";

const COMMAND_TIMEOUT_MS = 15_000;
const MAX_OUTPUT_BYTES = 4 << 20;

/** Runs a program with no shell, and gives its output. Rejects with what it wrote to stderr. */
export function run(
  program: string,
  args: readonly string[],
  input?: string,
  env?: NodeJS.ProcessEnv,
): Promise<string> {
  const { promise, resolve, reject } = Promise.withResolvers<string>();
  const limits = { timeout: COMMAND_TIMEOUT_MS, maxBuffer: MAX_OUTPUT_BYTES };
  const child = execFile(program, args, { ...limits, env }, (error, stdout, stderr) => {
    if (error) reject(new Error(`${program} ${args.join(" ")} failed: ${stderr.trim() || error.message}`));
    else resolve(stdout);
  });
  // A program that exits unread breaks the pipe, and its exit status says why.
  child.stdin?.on("error", () => {}).end(input);
  return promise;
}
