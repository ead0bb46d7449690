import { join } from "node:path";

/** Where a built file lies: in the image's asset folder, or in a checkout's `dist/`. */
export function assetPath(name: string): string {
  return join(process.env.AEROLINK_ASSETS ?? join(import.meta.dirname, "../../dist"), name);
}
