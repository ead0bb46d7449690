import { randomUUID } from "node:crypto";
import type { Logger } from "pino";
import { EVENTS } from "../api/kinds.ts";
import type { Kind } from "../api/object.ts";
import { messageOf } from "../process/errors.ts";
import type { ApiClient } from "./client/client.ts";
import { isNotFound } from "./client/errors.ts";
import { clip, timestamp } from "./resources/conditions.ts";

/** The object that an Event is about: its `metadata` will do. */
export interface Subject {
  readonly name: string;
  readonly namespace?: string;
  readonly uid?: string;
}

export interface Notice {
  readonly type: "Normal" | "Warning";
  /** One word in UpperCamelCase. */
  readonly reason: string;
  readonly message: string;
}

export interface RecorderOptions {
  /** Such as `aerolink-agent`. */
  readonly component: string;
  readonly node?: string;
  readonly log: Logger;
}

/** The repeats of one notice about one object, which share an Event. */
interface Series {
  readonly name: string;
  count: number;
  writtenAt: number;
  stored: boolean;
}

const MAX_SERIES = 1024;
export const MAX_PENDING_WRITES = 128;
/** Repeats that come sooner are counted, and written with the next one. */
export const REPEAT_INTERVAL_MS = 60_000;

/**
 * An EventRecorder writes Kubernetes Events in the background, one at a time. A write that fails is only logged.
 */
export class EventRecorder {
  readonly #api: ApiClient;
  readonly #options: RecorderOptions;
  /** Least recently used first. */
  readonly #series = new Map<string, Series>();
  #writes: Promise<void> = Promise.resolve();
  #pending = 0;

  constructor(api: ApiClient, options: RecorderOptions) {
    this.#api = api;
    this.#options = options;
  }

  record(kind: Kind, subject: Subject, notice: Notice, now: Date = new Date()): void {
    const clipped = { ...notice, message: clip(notice.message) };
    const series = this.#seriesOf(kind, subject, clipped);
    series.count++;
    if (now.getTime() - series.writtenAt < REPEAT_INTERVAL_MS) return;
    if (this.#pending >= MAX_PENDING_WRITES) {
      this.#options.log.debug({ notice }, "too many Events are waiting; dropped one");
      return;
    }
    series.writtenAt = now.getTime();
    this.#pending++;
    this.#writes = this.#writes
      .then(() => this.#write(kind, subject, clipped, series, timestamp(now)))
      .catch((error: unknown) =>
        this.#options.log.warn({ notice, failure: messageOf(error) }, "could not write an Event"),
      )
      .finally(() => this.#pending--);
  }

  /** Resolves when all that was recorded so far has been written, or has failed. */
  flush(): Promise<void> {
    return this.#writes;
  }

  #seriesOf({ kind }: Kind, { namespace, name, uid }: Subject, notice: Notice): Series {
    const key = JSON.stringify([kind, namespace, name, uid, notice.type, notice.reason, notice.message]);
    const series = this.#series.get(key) ?? {
      name: `aerolink.${randomUUID()}`,
      count: 0,
      writtenAt: -Infinity,
      stored: false,
    };
    this.#series.delete(key);
    this.#series.set(key, series);
    const [oldest] = this.#series.keys();
    if (oldest && this.#series.size > MAX_SERIES) this.#series.delete(oldest);
    return series;
  }

  async #write(
    { apiVersion, kind }: Kind,
    subject: Subject,
    notice: Notice,
    series: Series,
    time: string,
  ): Promise<void> {
    // Events about cluster-scoped objects belong in the default namespace.
    const metadata = { name: series.name, namespace: subject.namespace ?? "default" };
    const latest = { count: series.count, lastTimestamp: time };
    if (series.stored) {
      try {
        await this.#api.patch(EVENTS, metadata, latest);
        return;
      } catch (error) {
        // The API server forgets an Event after an hour.
        if (!isNotFound(error)) throw error;
      }
    }
    // Set first: a create that gets no answer may still have happened.
    series.stored = true;
    await this.#api.create(EVENTS, {
      metadata,
      involvedObject: {
        apiVersion,
        kind,
        name: subject.name,
        namespace: subject.namespace,
        uid: subject.uid,
      },
      source: { component: this.#options.component, host: this.#options.node },
      firstTimestamp: time,
      ...notice,
      ...latest,
    });
  }
}
