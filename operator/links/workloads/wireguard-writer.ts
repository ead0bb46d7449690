import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { type AeroLink, DAEMON_SETS, type DaemonSet, SERVICE_ACCOUNTS } from "../../../api/kinds.ts";
import { hasLabels } from "../../../kube/resources/selectors.ts";
import { encryptionMode } from "../../../kube/settings/encryption.ts";
import { assetPath } from "../../../link/datapath/assets.ts";
import { type Context, ownershipOf } from "../../reconcile/context.ts";
import { reference } from "../../reconcile/ownership.ts";
import { SettledWrites } from "./settled-writes.ts";
import {
  planWireGuardPods,
  WIREGUARD_ACCOUNT,
  wireGuardPodLabels,
  wireGuardPodsName,
} from "./wireguard-pods.ts";

/** A WireGuardWriter gives a link its WireGuard pods once some node turns out to need one, until the link is plain again. */
export class WireGuardWriter {
  readonly #context: Context;
  readonly #writes = new SettledWrites();
  #program: string | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  async ensure(link: AeroLink): Promise<void> {
    const { api, cluster, config } = this.#context;
    const { name } = link.metadata;
    if (encryptionMode(link) === "none") return this.remove(name);
    const present = this.#present(name);
    const account = cluster.wireGuardAccount.get({ name: WIREGUARD_ACCOUNT, namespace: config.namespace });
    const isNeeded = cluster.clients
      .values()
      .some(
        ({ spec, status }) => spec.link === name && (status?.encryption?.wireGuard ?? "kernel") !== "kernel",
      );
    if (!account || !(present || isNeeded)) return;

    this.#program ??= createHash("sha256")
      .update(readFileSync(assetPath("wireguard-go")))
      .digest("hex");
    const draft = planWireGuardPods({
      link,
      program: this.#program,
      pods: [...cluster.infraPods.values()].filter(({ metadata }) =>
        hasLabels(metadata.labels, wireGuardPodLabels(name)),
      ),
      // The pods go with the chart's account. So a rollback frees their ports for agents that know nothing of them.
      ownership: {
        ...ownershipOf(this.#context, link),
        ownerReferences: [reference(SERVICE_ACCOUNTS, account)],
      },
      config,
    });
    await this.#writes.unlessSettled(DAEMON_SETS, draft, present, () => api.apply(DAEMON_SETS, draft));
  }

  exist(link: string): boolean {
    return this.#present(link) !== undefined;
  }

  async remove(link: string): Promise<void> {
    const present = this.#present(link);
    if (!present) return;
    await this.#context.api.delete(DAEMON_SETS, present.metadata);
    this.#writes.forget(DAEMON_SETS, present.metadata);
  }

  #present(link: string): DaemonSet | undefined {
    const { cluster, config } = this.#context;
    return cluster.daemonSets.get({ name: wireGuardPodsName(link), namespace: config.namespace });
  }
}
