import type { Enforcer } from "../../policy/enforcer.ts";
import type { AgentContext } from "../context.ts";
import type { Reserve } from "./reserve.ts";
import type { Shaping } from "./shaping.ts";

/** The parts of the agent that attaching a pod, and handing it a claim, work with. */
export interface AttachmentOptions extends AgentContext {
  readonly policy: Enforcer;
  readonly reserve: Reserve;
  readonly shaping: Shaping;
}
