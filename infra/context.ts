import type { Logger } from "pino";
import type { Registry } from "prom-client";
import type { ApiClient } from "../kube/client/client.ts";

/** The context says which Server or Relay this process is, where it runs, and where it logs and counts. */
export interface InfraContext {
  readonly name: "server" | "relay";
  readonly api: ApiClient;
  readonly link: string;
  readonly node: string;
  readonly namespace: string;
  readonly runDir: string;
  readonly log: Logger;
  readonly registry: Registry;
}
