import { type Logger, pino } from "pino";

export type { Logger };

/** JSON lines on standard output, at the level in `AEROLINK_LOG_LEVEL`. */
export function createLogger(component: string): Logger {
  return pino({
    level: process.env.AEROLINK_LOG_LEVEL ?? "info",
    base: { component },
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level) => ({ level }) },
  });
}
