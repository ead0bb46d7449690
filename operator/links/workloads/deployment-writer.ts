import { DEPLOYMENTS, type Deployment, DISRUPTION_BUDGETS } from "../../../api/kinds.ts";
import type { Draft, Ref } from "../../../api/object.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import type { Cluster } from "../../cluster.ts";
import type { Context } from "../../reconcile/context.ts";
import { isManaged, OPERATOR, specManagers } from "../../reconcile/ownership.ts";
import { safeReplicas, type Workload, workloadName } from "./deployment.ts";
import { ROLES } from "./placement.ts";
import { SettledWrites } from "./settled-writes.ts";

/**
 * A DeploymentWriter keeps the Servers' and Relays' Deployments and budgets as planned. It writes only when they
 * may differ.
 */
export class DeploymentWriter {
  readonly #api: ApiClient;
  readonly #cluster: Cluster;
  readonly #namespace: string;
  readonly #writes = new SettledWrites();

  constructor({ api, cluster, config }: Context) {
    this.#api = api;
    this.#cluster = cluster;
    this.#namespace = config.namespace;
  }

  async ensure({ deployment: planned, budget }: Workload): Promise<void> {
    const present = this.#cluster.deployments.get(planned.metadata);
    const deployment = await this.#scaledSafely(planned, present);
    await this.#writes.unlessSettled(DEPLOYMENTS, deployment, present, () =>
      this.#applyDeployment(deployment),
    );
    await this.#writes.unlessSettled(
      DISRUPTION_BUDGETS,
      budget,
      this.#cluster.budgets.get(budget.metadata),
      () => this.#api.apply(DISRUPTION_BUDGETS, budget),
    );
  }

  /** Whether anything that the operator made for the link is left. */
  exist(link: string): boolean {
    const { deployments, budgets } = this.#cluster;
    return this.#refs(link)
      .flatMap((ref) => [deployments.get(ref), budgets.get(ref)])
      .some((object) => object && isManaged(object));
  }

  async remove(link: string): Promise<void> {
    for (const ref of this.#refs(link)) {
      for (const kind of [DEPLOYMENTS, DISRUPTION_BUDGETS]) {
        await this.#api.delete(kind, ref);
        this.#writes.forget(kind, ref);
      }
    }
  }

  #refs(link: string): Ref[] {
    return ROLES.map((role) => ({ name: workloadName(link, role), namespace: this.#namespace }));
  }

  async #scaledSafely(draft: Draft<Deployment>, cached: Deployment | undefined): Promise<Draft<Deployment>> {
    const { spec } = draft;
    if (spec?.replicas === undefined || spec.replicas === cached?.spec?.replicas) return draft;
    // The cache may not yet show what we have just written, so even a seeming rise can be a fall.
    const fieldSelector = `metadata.name=${draft.metadata.name}`;
    const [present] = await this.#api.list(DEPLOYMENTS, { namespace: this.#namespace, fieldSelector });
    return { ...draft, spec: { ...spec, replicas: safeReplicas(spec.replicas, present) } };
  }

  async #applyDeployment(draft: Draft<Deployment>): Promise<Deployment> {
    const applied = await this.#api.apply(DEPLOYMENTS, draft);
    if (specManagers(applied).every((manager) => manager === OPERATOR)) return applied;
    // An apply restores our fields, but keeps those that others added, such as a node selector that
    // matches nothing. Only the pods' labels and annotations may stay: `kubectl rollout restart` sets one.
    const template = { ...draft.spec?.template, metadata: applied.spec?.template.metadata };
    return this.#api.replace(DEPLOYMENTS, { metadata: applied.metadata, spec: { ...draft.spec, template } });
  }
}
