/** The commands that run a lab. Importing this file loads all of lab/, so `programFor` does it only when it must. */
import { benchCommand } from "./bench.ts";
import { chaosCommand } from "./chaos.ts";
import { conformanceCommand } from "./conformance.ts";
import { demoCommand } from "./demo.ts";
import { labCommand } from "./lab.ts";

export const LAB_COMMANDS = [demoCommand, benchCommand, chaosCommand, conformanceCommand, labCommand];
