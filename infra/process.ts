import { mkdirSync } from "node:fs";
import { Registry } from "prom-client";
import { ApiClient } from "../kube/client/client.ts";
import { inCluster } from "../kube/client/connection.ts";
import { required } from "../process/environment.ts";
import { runLogged } from "../process/logged-process.ts";
import { runDirOf } from "../process/sockets/inspection-socket.ts";
import type { InfraContext } from "./context.ts";
import type { InfraProgram } from "./program.ts";
import { Supervisor } from "./supervisor.ts";

/** Runs the process of a Server or Relay pod. It ends on SIGTERM, or with one line that says why it cannot go on. */
export function runInfraProcess(
  name: InfraContext["name"],
  createProgram: (context: InfraContext) => InfraProgram,
): Promise<void> {
  const stopping = new AbortController();
  for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => stopping.abort());
  return runLogged(name, async (log) => {
    const link = required(process.env, "AEROLINK_LINK");
    const context: InfraContext = {
      name,
      link,
      node: required(process.env, "NODE_NAME"),
      namespace: required(process.env, "POD_NAMESPACE"),
      api: new ApiClient(inCluster(), { manager: `aerolink-${name}` }),
      runDir: runDirOf(process.env),
      log: log.child({ link }),
      registry: new Registry(),
    };
    mkdirSync(context.runDir, { recursive: true, mode: 0o700 });
    const supervisor = new Supervisor(context, createProgram(context));
    using _inspection = await supervisor.serveInspection();
    await supervisor.run(stopping.signal);
    context.api.close();
  });
}
