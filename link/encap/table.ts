import { codecOf } from "../wire/encap/format.ts";
import type { Conduit, ConduitOptions } from "./conduit.ts";
import { HeaderConduit } from "./header/header.ts";
import { SealConduit } from "./seal/seal.ts";

export function openConduit(options: ConduitOptions): Conduit {
  const codec = codecOf(options.encapsulation);
  return codec ? new HeaderConduit(options, codec) : new SealConduit(options);
}
