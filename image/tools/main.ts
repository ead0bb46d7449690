/**
 * `aerolink tool NAME [QUESTION] [--attached]`: what `aeroctl` runs in pods. The question is JSON, and so is each
 * line of the answer. A name that is not one of these tools goes to the role that runs in the same container.
 */
import { once } from "node:events";
import { connect } from "node:net";
import { messageOf } from "../../process/errors.ts";
import {
  type Handlers,
  inspectionSocket,
  type Line,
  runDirOf,
} from "../../process/sockets/inspection-socket.ts";
import { capture } from "./capture.ts";
import { reach, serveEchoes } from "./echo.ts";
import { tryKernel, tryKernelHere } from "./kernel-trial.ts";
import { describeNode, dumpNetwork } from "./node.ts";
import type { ToolQuestions } from "./questions.ts";

/** The runtime does not end a command whose caller has vanished. */
const MAX_ATTACHED_MS = 3_600_000;

const TOOLS: Handlers<ToolQuestions> = {
  node: async (_, say) => say(await describeNode()),
  network: async (_, say) => say(await dumpNetwork()),
  kernel: async (_, say) => say(await tryKernel()),
  "kernel-here": async (_, say) => say(await tryKernelHere()),
  listen: serveEchoes,
  reach,
  capture,
};

export async function main([name = "", json = "{}", flag]: readonly string[]): Promise<void> {
  const stopping = new AbortController();
  const stop = (): void => stopping.abort();
  process.once("SIGTERM", stop).stdout.on("error", stop);
  if (flag === "--attached") {
    process.stdin.on("end", stop).resume();
    setTimeout(stop, MAX_ATTACHED_MS).unref();
  }
  const write = (line: Line): void => void process.stdout.write(`${JSON.stringify(line)}\n`);
  try {
    const question = JSON.parse(json);
    if (!Object.hasOwn(TOOLS, name)) await askRole({ ...question, ask: name }, stopping.signal);
    else
      await TOOLS[name as keyof ToolQuestions](
        question,
        (answer: unknown) => write({ answer }),
        stopping.signal,
      );
  } catch (error) {
    write({ error: messageOf(error) });
    process.exitCode = 1;
  }
  if (flag === "--attached") process.stdin.destroy();
}

async function askRole(question: object, signal: AbortSignal): Promise<void> {
  const socket = connect(inspectionSocket(runDirOf(process.env)));
  await once(socket, "connect").catch((cause: unknown) => {
    throw new Error("it is still starting, or has just stopped", { cause });
  });
  signal.addEventListener("abort", () => socket.destroy());
  socket.pipe(process.stdout);
  socket.write(`${JSON.stringify(question)}\n`);
  await once(socket, "close");
}
