import type { Role } from "../protocol/role.ts";
import type { Inspection } from "./inspection/inspection.ts";
import { RoleInspector, type RoleReport } from "./inspection/inspector.ts";
import { measure } from "./metrics.ts";
import type { RoleRuntime, RuntimeOptions } from "./role-runtime.ts";

/** Shows a role in the process's metrics and on its inspection socket, until the runtime stops. */
export function publish(
  runtime: RoleRuntime<Role>,
  options: RuntimeOptions & { readonly inspection?: Inspection },
  report: RoleReport,
): void {
  const { registry, inspection } = options;
  runtime.onStop(
    measure(registry, {
      labels: { link: runtime.link, role: runtime.name },
      table: runtime.table,
      sessionCount: () => runtime.network.underlay.sessions?.count ?? 0,
      readings: report.readings,
      tallies: () => runtime.tallies(),
    }),
  );
  if (!inspection) return;
  runtime.counters.feed = inspection.drops;
  runtime.onStop(inspection.add(new RoleInspector(runtime, report)));
}
