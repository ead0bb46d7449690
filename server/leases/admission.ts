import type { Logger } from "pino";
import { AERO_CLIENTS, AERO_PREFIXES, type AeroClient, type AeroPrefix, PODS } from "../../api/kinds.ts";
import { type Entitlement, entitlementIn, whyPodCannotHold } from "../../ipam/entitlement.ts";
import type { Owner } from "../../ipam/lease-cache.ts";
import { readPools } from "../../ipam/pools.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import {
  enrolledName,
  hostNameOf,
  hostWant,
  resourceName,
  whyHostMayNotHold,
} from "../../kube/settings/hosts.ts";
import type { Requester, Want } from "../../link/protocol/model.ts";
import { hostHolderId, nodeId } from "../../link/wire/aero/identity.ts";
import {
  familyOf,
  formatEndpoint,
  type Prefix,
  parseAddress,
  sameEndpoint,
} from "../../link/wire/ip/address.ts";

const OBJECT_NAME = /^[a-z0-9][a-z0-9.-]{0,252}$/;
const HOLDER_ID = /^[0-9a-f]{32}$/;

export interface AdmissionSettings {
  readonly identity: string;
  readonly clientPort: number;
}

/** The request is not from the Client that it names, or that Client is not on the link. */
export class UnknownSender extends Refusal {}

/** Admission decides which Clients may ask a Server for leases, and for what. Its checks throw a `Refusal`. */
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
  recognizes(requester: Requester, link: AdmissionSettings): boolean {
    const client = this.clients.get(resourceName(requester.client, this.#link));
    return this.#isEnrolment(client, requester.client) && !whyNotSender(client, requester, link);
  }

  async checkSender(requester: Requester, link: AdmissionSettings): Promise<void> {
    checkForm(requester);
    if (this.recognizes(requester, link)) return;
    // An agent can learn of its AeroClient before this Server does.
    const problem = whyNotSender(await this.readClient(requester.client), requester, link);
    if (problem) throw new UnknownSender(problem);
  }

  async readClient(name: string): Promise<AeroClient> {
    const client = await this.#api.get(AERO_CLIENTS, resourceName(name, this.#link));
    if (this.#isEnrolment(client, name)) return client;
    throw new UnknownSender(
      `${hostNameOf(name) ? name : `node ${name}`} has no AeroClient on link ${this.#link}`,
    );
  }

  /** A host has one holder for each family, and each gets what the host's AeroClient says. */
  async checkHost(owner: Owner, asked: readonly (Want | Prefix)[]): Promise<void> {
    const name = hostNameOf(owner.client);
    if (name === undefined) return;
    const client = this.clients.get(name) ?? (await this.readClient(owner.client));
    for (const each of asked) {
      const family = "family" in each ? each.family : familyOf(each.address);
      if (owner.holder.pod || owner.holder.id !== hostHolderId(owner.client, family))
        throw new Refusal("a host can hold one prefix of each family, for itself");
      const problem = "family" in each ? whyNotAllowed(client, each) : whyHostMayNotHold(client, each);
      if (problem) throw new Refusal(problem);
    }
  }

  #isEnrolment(client: AeroClient | undefined, name: string): client is AeroClient {
    return client?.spec.link === this.#link && enrolledName(client) === name;
  }

  /** Checks that the owner's pod, if it has one, runs on its node. */
  async entitle({ client, holder: { pod } }: Owner): Promise<Entitlement> {
    const problem = pod && whyPodCannotHold(await this.#api.get(PODS, pod), pod, client);
    if (problem) throw new Refusal(problem);
    return this.offer(pod?.namespace);
  }

  /** What a pod of that namespace, or else a node, may draw on. It checks nothing. */
  async offer(namespace: string | undefined): Promise<Entitlement> {
    const pools = readPools(this.prefixes.values());
    return namespace === undefined
      ? { pools, tenant: undefined }
      : entitlementIn(this.#api, namespace, pools);
  }
}

/** These come from the network, and go into the API's paths and selectors. */
export function checkForm({ client, holder: { id, pod } }: Requester): void {
  if (!HOLDER_ID.test(id)) throw new Refusal("a holder's id must be 32 lower-case hex digits");
  const names = [hostNameOf(client) ?? client, ...(pod ? [pod.namespace, pod.name] : [])];
  const malformed = names.find((name) => !OBJECT_NAME.test(name));
  if (malformed !== undefined) throw new Refusal(`${JSON.stringify(malformed)} is not a Kubernetes name`);
}

/** A signature says who is asking. With none, only a node's address does. Returns nothing if all is well. */
function whyNotSender(client: AeroClient, requester: Requester, link: AdmissionSettings): string | undefined {
  const { metadata, spec } = client;
  const { from, proven, nodeId: sender } = requester;
  if (proven) {
    const isOwn = sender === nodeId(link.identity, "client", requester.client);
    return isOwn ? undefined : `the request for AeroClient ${metadata.name} was signed by another AERO node`;
  }
  if (!spec.node)
    return `the request of host ${metadata.name} has no good signature; hosts need authentication`;
  const { addresses = [] } = spec;
  const port = link.clientPort;
  if (addresses.some((text) => sameEndpoint({ address: parseAddress(text), port }, from))) return undefined;
  return `the request came from ${formatEndpoint(from)}, but AeroClient ${metadata.name} is at ${addresses.join(" or ")}, port ${port}`;
}

function whyNotAllowed(client: AeroClient, want: Want): string | undefined {
  const allowed = hostWant(client, want.family);
  if (allowed && allowed.length === want.length) return undefined;
  return `AeroClient ${client.metadata.name} does not allow the IPv${want.family} prefix that is asked for`;
}
