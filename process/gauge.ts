/** Gauges whose values are read at each scrape. */
import { Gauge, type Registry } from "prom-client";

export type Sample = readonly [labels: Readonly<Record<string, string>>, value: number];

/** A set of labels that `read` no longer gives is no longer served. Samples with the same labels are added up. */
export function registerLabeledGauge(
  registry: Registry,
  name: string,
  help: string,
  labelNames: readonly string[],
  read: () => Iterable<Sample>,
): void {
  new Gauge({
    name,
    help,
    labelNames,
    registers: [registry],
    collect(): void {
      this.reset();
      for (const [labels, value] of read()) this.inc(labels, value);
    },
  });
}

export function registerGauge(registry: Registry, name: string, help: string, read: () => number): void {
  registerLabeledGauge(registry, name, help, [], () => [[{}, read()]]);
}
