/** Tells the user what is going on, on standard error: one live line on a terminal, plain lines elsewhere. */
import { stripVTControlCharacters, styleText } from "node:util";

export interface Step {
  /** What the step is doing now. Replaces the previous detail. */
  detail(text: string): void;
  /** A line that stays. */
  note(text: string): void;
}

const SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const FRAME_MS = 100;
const HEARTBEAT_MS = 20_000;
const CLEAR_LINE = "\r\x1b[K";
const stream = process.stderr;

/** Steps follow each other; they do not nest or overlap. */
export async function step<T>(title: string, task: (step: Step) => Promise<T>): Promise<T> {
  const startedAt = performance.now();
  const elapsed = (): string => formatDuration(performance.now() - startedAt);
  const live = stream.isTTY;
  let detail = "";
  let frame = 0;
  const print = (line: string): boolean => stream.write(`${live ? CLEAR_LINE : ""}${line}\n`);
  const redraw = (): void => {
    const line = `${SPINNER[frame++ % SPINNER.length]} ${title} (${elapsed()}) ${detail}`;
    stream.write(CLEAR_LINE + line.slice(0, (stream.columns || 80) - 1));
  };

  if (!live) print(`… ${title}`);
  using _timer = live
    ? setInterval(redraw, FRAME_MS)
    : setInterval(() => print(`    ${elapsed()} ${detail}`), HEARTBEAT_MS);
  try {
    const result = await task({
      detail: (text) => {
        detail = stripVTControlCharacters(text).replace(/\s+/g, " ").trim() || detail;
      },
      note: (text) => print(`    ${text}`),
    });
    print(
      `${styleText("green", "✓", { stream })} ${title} ${styleText("dim", `(${elapsed()})`, { stream })}`,
    );
    return result;
  } catch (error) {
    print(`${styleText("red", "✗", { stream })} ${title}`);
    throw error;
  }
}

export function formatDuration(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  return seconds < 60 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
}
