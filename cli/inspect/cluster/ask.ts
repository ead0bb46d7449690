/**
 * `aeroctl` asks a pod a question by running `aerolink tool` in it, and reads one JSON answer from each line. This
 * goes through `pods/exec`, so the cluster's RBAC decides who may ask.
 */
import { StringDecoder } from "node:string_decoder";
import type { Pod } from "../../../api/kinds.ts";
import type { ToolQuestions } from "../../../image/tools/questions.ts";
import type { AgentQuestions } from "../../../kube/agent-questions.ts";
import { ApiError } from "../../../kube/client/errors.ts";
import { execInPod } from "../../../kube/client/exec.ts";
import type { RoleQuestions } from "../../../link/wire/inspection.ts";
import { messageOf } from "../../../process/errors.ts";
import { interruption } from "../../../process/interrupt.ts";
import type { Line } from "../../../process/sockets/inspection-socket.ts";
import { inParallel } from "../../../process/wait.ts";
import { oneLine, remark } from "../../output.ts";
import type { Installation } from "./installation.ts";

type All = RoleQuestions & AgentQuestions & ToolQuestions;
export type Ask = keyof All;
type Question<A extends Ask> = All[A]["question"];
export type Answer<A extends Ask> = All[A]["answer"];

/** One pod did not answer, which says nothing of the others. */
export class NoAnswer extends Error {}

/** A pod stops answering after this long. */
export const MAX_FOLLOW = "1h";
const PATIENCE_MS = 90_000;
const AT_ONCE = 16;
const MAX_LINE_CHARS = 64 << 20;

/** Returns when the pod has no more to say, or the signal comes. */
export async function follow<A extends Ask>(
  { connection }: Installation,
  pod: Pod,
  [name, question]: readonly [A, Question<A>],
  onAnswer: (answer: Answer<A>) => void,
  signal: AbortSignal,
): Promise<void> {
  const fail = (why: string, cause?: unknown): NoAnswer =>
    new NoAnswer(`pod ${pod.metadata.name} on ${pod.spec?.nodeName} does not answer: ${oneLine(why)}`, {
      cause,
    });
  const decoder = new StringDecoder();
  let unfinished = "";
  const onOutput = (chunk: Buffer): void => {
    const lines = decoder.write(chunk).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    if (unfinished.length > MAX_LINE_CHARS) throw fail("its answer is too long");
    for (const line of lines.map((text): Line => JSON.parse(text))) {
      if ("error" in line) throw fail(line.error);
      onAnswer(line.answer as Answer<A>);
    }
  };
  const container = pod.spec?.containers[0]?.name ?? "";
  const command = ["aerolink", "tool", name, JSON.stringify(question), "--attached"];
  const { failure, stderr } = await execInPod(connection, pod.metadata, {
    container,
    command,
    onOutput,
    signal,
  }).catch((error: unknown) => {
    const isRefusal = error instanceof ApiError && [401, 403].includes(error.code);
    throw isRefusal || error instanceof NoAnswer ? error : fail(messageOf(error), error);
  });
  if (failure) throw fail(stderr || failure);
}

export async function ask<A extends Ask>(
  installation: Installation,
  pod: Pod,
  name: A,
  question: Question<A>,
): Promise<Answer<A>[]> {
  const answers: Answer<A>[] = [];
  const [timeout, interrupted] = [AbortSignal.timeout(PATIENCE_MS), interruption()];
  const signal = AbortSignal.any(interrupted ? [timeout, interrupted] : [timeout]);
  await follow(installation, pod, [name, question], (answer) => answers.push(answer), signal);
  interrupted?.throwIfAborted();
  if (timeout.aborted)
    throw new NoAnswer(`pod ${pod.metadata.name} did not answer in ${PATIENCE_MS / 1000} s`);
  return answers;
}

export async function askOne<A extends Ask>(
  installation: Installation,
  pod: Pod,
  name: A,
  question: Question<A>,
): Promise<Answer<A>> {
  const [answer] = await ask(installation, pod, name, question);
  if (answer === undefined) throw new NoAnswer(`pod ${pod.metadata.name} ended with no answer`);
  return answer;
}

/** Runs a task for each item, a few at a time, and keeps their order. A pod that does not answer is left out, and by default fails the command once it has printed the rest. */
export async function fromEach<Item, Result>(
  items: readonly Item[],
  task: (item: Item) => Promise<readonly Result[]>,
  onSilence: (error: NoAnswer, item: Item) => void = reportSilence,
): Promise<Result[]> {
  const results: (readonly Result[])[] = items.map(() => []);
  await inParallel(items, AT_ONCE, async (item, index) => {
    try {
      results[index] = await task(item);
    } catch (error) {
      if (!(error instanceof NoAnswer)) throw error;
      onSilence(error, item);
    }
  });
  return results.flat();
}

export function reportSilence(error: NoAnswer): void {
  remark(error.message);
  process.exitCode = 1;
}

/** Aborts at Ctrl-C, when standard output closes, or after that many seconds. */
export function untilStopped(seconds: number): AbortController {
  const controller = new AbortController();
  const stop = (): void => controller.abort();
  interruption()?.addEventListener("abort", stop);
  process.stdout.once("error", stop);
  setTimeout(stop, seconds * 1000).unref();
  return controller;
}
