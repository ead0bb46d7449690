/** These are the metrics that every program reports about its own process. */
import { Counter, Gauge, type Registry } from "prom-client";
import packageJson from "../package.json" with { type: "json" };
import { registerGauge } from "./gauge.ts";

export function describeProcess(registry: Registry, whyNotReady: () => string | undefined): void {
  const registers = [registry];
  new Gauge({
    name: "aerolink_build_info",
    help: "Always 1. The label is Aerolink's release.",
    labelNames: ["version"],
    registers,
  }).set({ version: packageJson.version }, 1);
  registerGauge(registry, "aerolink_ready", "1 while /readyz says that the process is ready.", () =>
    Number(whyNotReady() === undefined),
  );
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
  registerGauge(registry, "process_resident_memory_bytes", "Memory in use.", process.memoryUsage.rss);
  new Gauge({
    name: "process_start_time_seconds",
    help: "When the process started, in Unix time.",
    registers,
  }).set(Math.round(performance.timeOrigin / 1000));
}
