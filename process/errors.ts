/** Words for anything that was thrown. */

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function firstLineOf(error: unknown): string {
  return messageOf(error).trim().split("\n", 1)[0] || "no reason was given";
}
