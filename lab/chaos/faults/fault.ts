import type { FlowKind } from "../flows.ts";
import type { Random } from "../random.ts";
import type { Stage } from "../stage.ts";

export interface Occasion {
  readonly stage: Stage;
  readonly random: Random;
  /** How long to keep away what a fault takes away for long. */
  readonly outageMs: number;
}

export interface Fault {
  readonly name: string;
  /** The flows that may lose datagrams. No connection may ever break. */
  readonly mayLose?: readonly FlowKind[];
  /** Inflicts it and takes it back. Gives what is worth telling; throws if the result is wrong. */
  inflict(occasion: Occasion): Promise<string[]>;
}

/**
 * Throws if any of Aerolink's containers is restarted meanwhile, but for those of these pods. A new pod is
 * no restart: after a long outage Kubernetes may take a node for unreachable, and evict its members.
 */
export async function withNoRestart<T>(
  stage: Stage,
  action: () => Promise<T>,
  except: readonly string[] = [],
): Promise<T> {
  const before = await stage.components.containers();
  const result = await action();
  await stage.settle();
  const podOf = (container: string): string => container.replace(/ .*/, "");
  const watched = before.map(podOf).filter((pod) => !except.includes(pod));
  const restarted = (await stage.components.containers()).filter(
    (container) => watched.includes(podOf(container)) && !before.includes(container),
  );
  if (restarted.length > 0) throw new Error(`These were restarted: ${restarted.join(", ")}`);
  return result;
}
