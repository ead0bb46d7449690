import type { Random } from "../random.ts";
import type { FlowKind } from "../testbed/flows.ts";
import type { Testbed } from "../testbed/testbed.ts";

export interface FaultContext {
  readonly testbed: Testbed;
  readonly random: Random;
  /** How long a long outage lasts. */
  readonly outageMs: number;
}

/** A fault is one kind of failure that a chaos run injects under traffic. */
export interface Fault {
  readonly name: string;
  /** The flows that may lose datagrams. No connection may ever break. */
  readonly mayLose?: readonly FlowKind[];
  /** Injects it and undoes it. Returns notes for the report; throws if the result is wrong. */
  inject(context: FaultContext): Promise<string[]>;
}

/**
 * Throws if any of Aerolink's containers is restarted meanwhile, but for those of these pods. A new pod is
 * no restart: after a long outage Kubernetes may take a node for unreachable, and evict its Servers and Relays.
 */
export async function withNoRestart<T>(
  testbed: Testbed,
  action: () => Promise<T>,
  except: readonly string[] = [],
): Promise<T> {
  const before = await testbed.components.containers();
  const result = await action();
  await testbed.settle();
  const podOf = (container: string): string => container.replace(/ .*/, "");
  const watched = before.map(podOf).filter((pod) => !except.includes(pod));
  const restarted = (await testbed.components.containers()).filter(
    (container) => watched.includes(podOf(container)) && !before.includes(container),
  );
  if (restarted.length > 0) throw new Error(`These were restarted: ${restarted.join(", ")}`);
  return result;
}
