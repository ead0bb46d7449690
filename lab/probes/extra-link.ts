/** A link beside the default one, for a test or a benchmark that needs other settings. */

import type { AeroLink } from "../../api/kinds.ts";
import { ANNOTATIONS, GROUP } from "../../api/names.ts";
import { isReady } from "../../api/status/conditions.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import { uninterrupted } from "../support/interrupt.ts";
import { waitFor } from "../support/wait.ts";

/** For a link's `servers` or `relays`: a single one, there. */
export function onNode(node: string | undefined): { replicas: number; nodeSelector: Record<string, string> } {
  return { replicas: 1, nodeSelector: { "kubernetes.io/hostname": node ?? "" } };
}

export class ExtraLink {
  readonly name: string;
  readonly #cluster: Cluster;

  constructor(cluster: Cluster, name: string) {
    this.#cluster = cluster;
    this.name = name;
  }

  /** They put a pod on it. */
  get annotations(): Record<string, string> {
    return { [ANNOTATIONS.link]: this.name };
  }

  /** Returns its first port, once it is ready. */
  async create(spec: object, cidrs: readonly string[]): Promise<number> {
    const apiVersion = `${GROUP}/v1alpha1`;
    await this.#cluster.apply(
      { apiVersion, kind: "AeroLink", metadata: { name: this.name }, spec },
      ...cidrs.map((cidr, index) => ({
        apiVersion,
        kind: "AeroPrefix",
        metadata: { name: `${this.name}-${index}`, labels: { link: this.name } },
        spec: { link: this.name, cidr },
      })),
    );
    const port = async (): Promise<number | false | undefined> => {
      const link = await this.#cluster.get<AeroLink>("aerolink", this.name);
      return isReady(link) && link.status?.port;
    };
    return waitFor(`link ${this.name}`, port, { timeoutMs: 120_000, intervalMs: 500 });
  }

  /** Its pods must have gone. */
  remove(): Promise<void> {
    return uninterrupted(async () => {
      await this.#cluster.kubectl(["delete", "aeroprefixes", `--selector=link=${this.name}`, "--wait=false"]);
      await this.#cluster.kubectl(["delete", "aerolink", this.name, "--ignore-not-found"]);
      const clients = (): Promise<unknown[]> =>
        this.#cluster.list("aeroclients", `--field-selector=spec.link=${this.name}`);
      await waitFor(`the nodes to leave link ${this.name}`, async () => (await clients()).length === 0);
    });
  }
}
