/**
 * The script inside the `aerolink` executable. With no arguments it is the CNI plugin, and needs no other
 * file. With a role's name it runs that role's bundle, so that the image holds Node.js only once.
 */
import { runPlugin } from "../cni/plugin/main.ts";
import { assetPath } from "../link/datapath/assets.ts";
import { messageOf } from "../process/errors.ts";

const ROLES = ["agent", "operator", "server", "relay", "cleanup"];
/** What `aeroctl` runs in pods. Only this takes arguments. */
const TOOL = "tool";
const USAGE_ERROR = 2;

interface Role {
  main(args: readonly string[]): Promise<void>;
}

async function dispatch([name, ...others]: string[]): Promise<void> {
  if (name === undefined) return runPlugin();
  if (name !== TOOL && (!ROLES.includes(name) || others.length > 0)) {
    process.stderr.write(`Usage: aerolink ${ROLES.join("|")}\nWith no arguments, it is the CNI plugin.\n`);
    process.exitCode = USAGE_ERROR;
    return;
  }
  // The `require` of an embedded script loads only built-in modules.
  const { createRequire } = process.getBuiltinModule("node:module");
  const role = createRequire(process.execPath)(assetPath(`${name}.cjs`)) as Role;
  await role.main(others);
}

dispatch(process.argv.slice(2)).catch((error: unknown) => {
  console.error(error);
  // Kubernetes shows the end of the log as the reason why a container stopped.
  console.error(messageOf(error));
  process.exit(1);
});
