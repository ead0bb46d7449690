import type { Logger } from "pino";
import type { ApiClient } from "../../api/client.ts";
import {
  AERO_CLIENTS,
  AERO_PREFIXES,
  type AeroClient,
  type AeroPrefix,
  NAMESPACES,
  PODS,
  type Pod,
} from "../../api/kinds.ts";
import { clientName, MIRROR_ANNOTATION } from "../../api/names.ts";
import { WatchCache } from "../../api/watch-cache.ts";
import type { PodIdentity, Requester } from "../../link/roles/model.ts";
import { formatEndpoint, parseAddress, sameEndpoint } from "../../link/wire/address.ts";
import { hasFinished } from "../plan/members.ts";
import type { Owner } from "./ledger.ts";
import { type Pool, readPool, type Tenant } from "./pools.ts";
import { Refusal, UnknownSender } from "./refusal.ts";

const OBJECT_NAME = /^[a-z0-9][a-z0-9.-]{0,252}$/;
const HOLDER_ID = /^[0-9a-f]{32}$/;

/** What an owner may draw on. */
export interface Entitlement {
  readonly pools: readonly Pool[];
  readonly tenant: Tenant;
}

/** Why the pod that a lease names has no use for it on that node. Nothing if it runs there. */
export function podTrouble(pod: Pod | undefined, identity: PodIdentity, node: string): string | undefined {
  const subject = `pod ${identity.namespace}/${identity.name}`;
  if (!pod) return `${subject} does not exist`;
  if (pod.metadata.uid !== identity.uid && pod.metadata.annotations?.[MIRROR_ANNOTATION] !== identity.uid) {
    return `${subject} has been replaced: its uid is now ${pod.metadata.uid}`;
  }
  if (pod.spec?.nodeName !== node) return `${subject} is not scheduled on node ${node}`;
  if (hasFinished(pod)) return `${subject} has finished`;
  return undefined;
}

/** Decides who may ask, and for what. Its checks throw a `Refusal`. */
export class Admission {
  readonly clients: WatchCache<AeroClient>;
  readonly prefixes: WatchCache<AeroPrefix>;
  readonly #api: ApiClient;
  readonly #link: string;

  constructor(api: ApiClient, link: string, log: Logger) {
    this.#api = api;
    this.#link = link;
    const options = { log, fieldSelector: `spec.link=${link}` };
    this.clients = new WatchCache(api, AERO_CLIENTS, { ...options, trim: ({ status: _, ...rest }) => rest });
    this.prefixes = new WatchCache(api, AERO_PREFIXES, options);
  }

  /** Whether the cache alone shows that the request comes from the Client that it names. */
  recognizes(requester: Requester, clientPort: number): boolean {
    const client = this.clients.get(clientName(requester.client, this.#link));
    return client?.spec.node === requester.client && isAt(client, requester, clientPort);
  }

  async checkSender(requester: Requester, clientPort: number): Promise<void> {
    checkForm(requester);
    if (this.recognizes(requester, clientPort)) return;
    // An agent can learn of its AeroClient before this Server does.
    const client = await this.readClient(requester.client);
    if (isAt(client, requester, clientPort)) return;
    throw new UnknownSender(
      `the request came from ${formatEndpoint(requester.from)}, but AeroClient ${client.metadata.name} ` +
        `is at ${client.spec.addresses?.join(" or ")}, port ${clientPort}`,
    );
  }

  async readClient(node: string): Promise<AeroClient> {
    const client = await this.#api.get(AERO_CLIENTS, clientName(node, this.#link));
    if (client?.spec.link === this.#link && client.spec.node === node) return client;
    throw new UnknownSender(`node ${node} has no AeroClient on link ${this.#link}`);
  }

  /** Checks that the owner's pod, if it has one, runs on its node. */
  async entitle({ client, holder: { pod } }: Owner): Promise<Entitlement> {
    const pools = [...this.prefixes.values()].map(readPool).sort((a, b) => (a.name < b.name ? -1 : 1));
    if (!pod) return { pools, tenant: undefined };
    const trouble = podTrouble(await this.#api.get(PODS, pod), pod, client);
    if (trouble) throw new Refusal(trouble);
    const selective = pools.some((pool) => pool.selector);
    const namespace = selective ? await this.#api.get(NAMESPACES, pod.namespace) : undefined;
    return { pools, tenant: { name: pod.namespace, labels: namespace?.metadata.labels } };
  }
}

/** These come from the network, and go into the API's paths and selectors. */
function checkForm({ client, holder: { id, pod } }: Requester): void {
  if (!HOLDER_ID.test(id)) throw new Refusal("a holder's id must be 32 lower-case hex digits");
  const malformed = (pod ? [client, pod.namespace, pod.name] : [client]).find(
    (name) => !OBJECT_NAME.test(name),
  );
  if (malformed !== undefined) throw new Refusal(`${JSON.stringify(malformed)} is not a Kubernetes name`);
}

function isAt({ spec }: AeroClient, { from }: Requester, port: number): boolean {
  return (spec.addresses ?? []).some((text) => sameEndpoint({ address: parseAddress(text), port }, from));
}
