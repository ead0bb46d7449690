import { codecOf } from "../../wire/formats/table.ts";
import type { Conduit, ConduitOptions } from "./conduit.ts";
import { HeaderConduit } from "./header-conduit.ts";
import { SealConduit } from "./seal-conduit.ts";

export function openConduit(options: ConduitOptions): Conduit {
  const codec = codecOf(options.encapsulation);
  return codec ? new HeaderConduit(options, codec) : new SealConduit(options);
}
