import type { Role } from "../protocol/role.ts";
import { type Inspected, RoleInspector } from "./inspection/inspector.ts";
import { measure, type Readings, type Tally } from "./metrics.ts";
import type { RoleRuntime, RuntimeOptions } from "./role-runtime.ts";

/** What a Client, Server or Relay reports beyond what its `RoleRuntime` knows. */
export interface RoleReport extends Pick<Inspected, "health" | "client"> {
  readings(): Readings;
}

/** Shows a role in the process's metrics and on its inspection socket, until the runtime stops. */
export function publish(
  runtime: RoleRuntime<Role>,
  { link, port, registry, inspection }: RuntimeOptions,
  { readings, ...report }: RoleReport,
): void {
  const { name, role, table, loop, network, mirror, counters } = runtime;
  const kernel = (): Tally[] => mirror.maps?.counters.getCopies({ value: port }) ?? [];
  runtime.onStop(
    measure(registry, {
      labels: { link, role: name },
      table,
      sessionCount: () => network.underlay.sessions?.count ?? 0,
      readings,
      tallies: () => ({ userspace: [counters.tally], kernel: kernel() }),
    }),
  );
  if (!inspection) return;
  const inspector = new RoleInspector({
    ...{ link, roleName: name, port, table, role, ...report },
    settings: () => runtime.config.settings,
    run: (event) => loop.run(event),
    describePath: (via) => network.describePath(via),
    tallies: () => [counters.tally, ...kernel()],
  });
  runtime.onStop(inspection.add(inspector));
}
