import { codecOf } from "../wire/encap/table.ts";
import type { Conduit, ConduitOptions } from "./conduit.ts";
import { HeaderConduit } from "./header/header-conduit.ts";
import { SealConduit } from "./seal/seal-conduit.ts";

export function openConduit(options: ConduitOptions): Conduit {
  const codec = codecOf(options.encapsulation);
  return codec ? new HeaderConduit(options, codec) : new SealConduit(options);
}
