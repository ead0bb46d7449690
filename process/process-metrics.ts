/** These are the metrics that every program reports about its own process. */
import { Counter, Gauge, type Registry } from "prom-client";
import packageJson from "../package.json" with { type: "json" };

export function describeProcess(registry: Registry, whyNotReady: () => string | undefined): void {
  const registers = [registry];
  new Gauge({
    name: "aerolink_build_info",
    help: "Always 1. The label is Aerolink's release.",
    labelNames: ["version"],
    registers,
  }).set({ version: packageJson.version }, 1);
  new Gauge({
    name: "aerolink_ready",
    help: "1 while /readyz says that the process is ready.",
    registers,
    collect(): void {
      this.set(Number(whyNotReady() === undefined));
    },
  });
}

/**
 * Three of prom-client's default metrics, for a process that runs on every node. The whole set samples the
 * event loop a hundred times a second, even while nobody scrapes.
 */
export function measureProcessLightly(registry: Registry): void {
  const registers = [registry];
  new Counter({
    name: "process_cpu_seconds_total",
    help: "CPU time used, in user space and in the kernel.",
    registers,
    collect(): void {
      const { user, system } = process.cpuUsage();
      this.reset();
      this.inc((user + system) / 1e6);
    },
  });
  new Gauge({
    name: "process_resident_memory_bytes",
    help: "Memory in use.",
    registers,
    collect(): void {
      this.set(process.memoryUsage.rss());
    },
  });
  new Gauge({
    name: "process_start_time_seconds",
    help: "When the process started, in Unix time.",
    registers,
  }).set(Math.round(performance.timeOrigin / 1000));
}
