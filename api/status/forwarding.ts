/** The condition, on an AeroClient and on its AeroLink, that says whether any packets are forwarded in user space. */
import { unmet, type Verdict } from "./conditions.ts";

export const KERNEL_FORWARDING = "KernelForwarding";
/** Its reason when it is false though the link's `fastPath` is on. */
export const IN_USER_SPACE = "UserSpace";

export const FAST_PATH_OFF: Verdict = unmet(
  "Disabled",
  "The link's fastPath is off, so all is forwarded in user space.",
);
