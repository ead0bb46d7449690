import type { Logger } from "pino";
import type { ApiClient } from "../kube/client/client.ts";

/** Which Server or Relay this process is, and where it runs. */
export interface InfraContext {
  readonly name: "server" | "relay";
  readonly api: ApiClient;
  readonly link: string;
  readonly node: string;
  readonly namespace: string;
  readonly runDir: string;
  readonly log: Logger;
}
