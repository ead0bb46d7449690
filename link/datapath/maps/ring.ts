/** The dispatcher reports to user space through ring buffers. Each can have only one reader. */
import { closeSync } from "node:fs";
import { native } from "../native.ts";
import { pinPath } from "./pins.ts";

/** Calls back with each record. Returns the function that stops reading. */
export function readRing(
  name: "reports" | "silences" | "drop_reports",
  onRecord: (record: Buffer) => void,
): () => void {
  const fd = native.bpfOpenPinned(pinPath(name));
  const ring = native.ringOpen(fd);
  const watch = native.watch(fd, () => {
    for (const record of native.ringRead(ring)) onRecord(record);
  });
  return () => {
    native.unwatch(watch);
    native.ringClose(ring);
    closeSync(fd);
  };
}
