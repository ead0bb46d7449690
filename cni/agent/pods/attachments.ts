import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { ANNOTATIONS } from "../../../api/names.ts";
import { usableFamilies } from "../../../link/datapath/ipv6.ts";
import { servedPrefixes } from "../../../link/protocol/forwarding/service-routes.ts";
import type { Delegation, LeaseAnswer, Want } from "../../../link/protocol/model.ts";
import type { ClientRuntime } from "../../../link/runtime/client/client.ts";
import { familyOf, formatPrefix } from "../../../link/wire/ip/address.ts";
import { settleAll } from "../../../process/attempts.ts";
import { messageOf } from "../../../process/errors.ts";
import { KeyedQueue } from "../../../process/keyed-queue.ts";
import type {
  AddRequest,
  AddResponse,
  AttachmentId,
  CheckRequest,
  PodRef,
} from "../../generated/messages.js";
import { DeleteNotes } from "../../protocol/delete-notes.ts";
import { CallError, refusal, STATUS, unavailable } from "../../protocol/methods.ts";
import { attachmentKey, isVethName, podHolderId, vethName } from "../../protocol/names.ts";
import { servedPrefix } from "../../subnet/request.ts";
import {
  claimOf,
  describeWants,
  linkOf,
  servePrefixOf,
  trafficClassOf,
  wantsOf,
} from "../cluster/annotations.ts";
import type { FoundPod } from "../cluster/cluster.ts";
import type { LinkSpec } from "../cluster/link-spec.ts";
import { restoreVethName } from "../host/routing/veths.ts";
import { ownPrefixes } from "../links/node-addresses.ts";
import { isPodAllocation, type PodAllocation, PRIMARY_IFNAME, prefixesOf } from "../state/allocation.ts";
import type { Leftover } from "../state/state-store.ts";
import { Handovers } from "./handovers.ts";
import { formatMac, parseMac, randomMac } from "./mac.ts";
import type { AttachmentOptions } from "./options.ts";
import { hostCidr, Sandbox, type Wiring } from "./sandbox.ts";
import { SecondaryRoutes } from "./secondary-routes.ts";
import { formatAlias, parseAlias } from "./veth-alias.ts";

type Addition = AddRequest & { readonly id: AttachmentId; readonly pod: PodRef };

const LEASE_TIMEOUT_MS = 30_000;
/** Deleting a veth stalls the agent, which first has packets to pass on to a claim's new holder. */
const FORWARDING_MS = 500;
/** A key of the queue that no attachment has. */
const VETH_DELETIONS = "";

/**
 * Attachments carries out the CNI operations: it leases a pod's prefixes, and joins the pod to its link by a veth.
 * An attachment is one interface of one sandbox, and the operations on it run in turn.
 */
export class Attachments {
  readonly handovers: Handovers;
  readonly #options: AttachmentOptions;
  readonly #notes: DeleteNotes;
  readonly #queue = new KeyedQueue();
  readonly #secondaryRoutes: SecondaryRoutes;
  /** For each ADD under way, the holders that have lost their leases since it began, and why. */
  readonly #lostDuringAdds = new Set<Map<string, string>>();

  constructor(options: AttachmentOptions) {
    this.#options = options;
    this.#notes = new DeleteNotes(options.stateDir);
    this.#secondaryRoutes = new SecondaryRoutes(options.kernel);
    this.handovers = new Handovers(options, (holderId, message) => this.lose(holderId, message));
  }

  /** All or nothing. `signal` says that the caller has gone, and so will never learn of a success. */
  add(request: Addition, signal: AbortSignal): Promise<AddResponse> {
    const { cluster } = this.#options;
    return this.#inTurn(request.id, async () => {
      const earlier = this.#find(request.id);
      if (earlier && this.#hasVeth(earlier) && !this.#notes.has(request.id)) {
        throw refusal(`this container already has an interface ${request.id.ifname}`);
      }
      if (earlier) await this.#detach(earlier, "its sandbox is gone");
      this.#notes.remove(request.id);

      using sandbox = new Sandbox(this.#options.kernel, request.netns);
      if (sandbox.has(request.id.ifname)) {
        throw refusal(`${request.netns} already has an interface ${request.id.ifname}`);
      }
      const pod = await cluster.findPod(request.pod);
      const lost = new Map<string, string>();
      this.#lostDuringAdds.add(lost);
      try {
        return await this.#attach(request, pod, sandbox, signal, lost);
      } catch (error) {
        if (!signal.aborted) cluster.warn(pod.identity, "AttachFailed", messageOf(error));
        throw error;
      } finally {
        this.#lostDuringAdds.delete(lost);
      }
    });
  }

  delete(id: AttachmentId): Promise<void> {
    return this.#inTurn(id, () => {
      const allocation = this.#find(id);
      return allocation ? this.#detach(allocation, "the runtime deleted it") : this.#detachUnrecorded(id);
    });
  }

  check(request: CheckRequest & { readonly id: AttachmentId }): Promise<void> {
    return this.#inTurn(request.id, () => {
      const allocation = this.#find(request.id);
      if (!allocation)
        throw new CallError(
          STATUS.notFound,
          `this container has no interface ${request.id.ifname} on any link`,
        );
      const wiring = this.#wiring(allocation, this.#options.memberships.running(allocation.link).spec);
      using sandbox = new Sandbox(this.#options.kernel, request.netns);
      const delegated = wiring.prefixes.map(hostCidr);
      const foreign = request.addresses.filter((cidr) => !delegated.includes(cidr));
      const faults = [
        ...foreign.map((cidr) => `${cidr} is not this interface's address`),
        ...sandbox.faults(wiring, request.routes),
      ];
      if (faults.length > 0) throw refusal(faults.join("; "));
    });
  }

  /** Removes the attachments of a CNI network, except those listed. */
  async collect(network: string, valid: readonly AttachmentId[]): Promise<void> {
    const keep = new Set(valid.map(attachmentKey));
    const stale = this.#options.store
      .pods()
      .filter(({ sandbox }) => sandbox.network === network && !keep.has(attachmentKey(sandbox)));
    await settleAll(
      stale.map((allocation) => this.#detachInTurn(allocation, "the runtime no longer knows it")),
    );
  }

  /** Finds the sandboxes that went with no DEL, or with one that the agent missed. The others follow their links' ranges. */
  async sweep(interfaces: ReadonlySet<string>): Promise<void> {
    const { kernel, store, memberships } = this.#options;
    // Before the first sync, a damaged allocation may yet be recovered.
    for (const id of memberships.synced ? store.damaged.keys() : []) {
      if (!interfaces.has(vethName(id))) memberships.release({ holder: { id } });
    }
    this.handovers.review();
    const pods = store.pods();
    const noted = new Set(this.#notes.among(pods.map(({ sandbox }) => sandbox)));
    const hasVeth = ({ holder, sandbox }: PodAllocation): boolean =>
      interfaces.has(vethName(holder.id)) ||
      restoreVethName(kernel.netlink, vethName(holder.id), formatAlias(sandbox));
    const dead = pods.filter((allocation) => noted.has(allocation.sandbox) || !hasVeth(allocation));
    for (const allocation of pods) if (!dead.includes(allocation)) this.#followRanges(allocation);
    await settleAll(dead.map((allocation) => this.#detachInTurn(allocation, "its sandbox is gone")));
  }

  /** A Server says that the holder no longer has its prefixes, so another may. */
  async lose(holderId: string, message: string): Promise<void> {
    const { store, memberships, cluster, log } = this.#options;
    for (const lost of this.#lostDuringAdds) lost.set(holderId, message);
    const allocation = store.get(holderId);
    if (!allocation) return this.#options.reserve.lose(holderId);
    const prefixes = prefixesOf(allocation).map(formatPrefix).join(", ");
    log.warn({ link: allocation.link, pod: allocation.holder.pod }, `lost ${prefixes}: ${message}`);
    if (!isPodAllocation(allocation)) return memberships.release(allocation);
    if (!allocation.holder.claim) {
      const advice = `The pod has lost ${prefixes} and is cut off from link ${allocation.link}. ${message}`;
      cluster.warn(allocation.holder.pod, "PrefixLost", advice);
      // A pod that has lost only a further interface still has its network.
      if (allocation.sandbox.ifname === PRIMARY_IFNAME) cluster.removePod(allocation.holder.pod);
      return this.#detachInTurn(allocation, "its lease is gone");
    }
    memberships.release(allocation);
    this.handovers.unroute(allocation);
    cluster.removePod(allocation.holder.pod, { name: allocation.holder.claim, veth: vethName(holderId) });
    cluster.warn(
      allocation.holder.pod,
      "ClaimLost",
      `The pod no longer has ${prefixes}, and is cut off: ${message}`,
    );
    await this.#inTurn(allocation.sandbox, async () => {
      await sleep(FORWARDING_MS);
      if (!store.get(holderId)) await this.#detach(allocation, "its claim has moved");
    });
  }

  /** Resolves once the operations under way have ended. */
  settled(): Promise<void> {
    return this.#queue.drained();
  }

  async #attach(
    request: Addition,
    pod: FoundPod,
    sandbox: Sandbox,
    signal: AbortSignal,
    lost: ReadonlyMap<string, string>,
  ): Promise<AddResponse> {
    const { store, memberships, log } = this.#options;
    const { id, network } = request;
    const claim = id.ifname === PRIMARY_IFNAME ? claimOf(pod.identity.name, pod.annotations) : undefined;
    const offer = claim === undefined ? undefined : await this.handovers.offer(pod.identity, claim, signal);
    const link = request.link || linkOf(pod.annotations, offer?.link);
    if (offer && offer.link !== link)
      throw refusal(`AeroClaim ${claim} is on link ${offer.link}, not ${link}`);
    const families = usableFamilies(this.#options.kernel.netlink);
    const wants = wantsOf(id.ifname === PRIMARY_IFNAME ? pod.annotations : {}, families);
    const servePrefix = id.ifname === PRIMARY_IFNAME && servePrefixOf(pod.annotations);
    const dscp = trafficClassOf(pod.annotations);
    const limits = id.ifname === PRIMARY_IFNAME && this.#options.shaping.limitsFor(pod.annotations);
    const annotated = !request.link && ANNOTATIONS.link in pod.annotations;
    const { client } = memberships.running(link, annotated ? `annotation ${ANNOTATIONS.link}` : undefined);
    const planned: PodAllocation = {
      holder: { id: podHolderId(link, id), pod: pod.identity, ...(claim && { claim }) },
      link,
      delegations: [],
      sandbox: {
        ...id,
        network,
        mac: formatMac(randomMac()),
        ...(id.ifname !== PRIMARY_IFNAME && { netns: request.netns }),
        addedAt: Date.now(),
        servePrefix,
        ...(offer?.standby && { standby: true }),
      },
    };

    const isUsual = claim === undefined && wants.every(({ length }) => length === undefined);
    const taken = isUsual ? await this.#takeFromReserve(client, planned, wants) : undefined;
    if (!taken) await store.expect(planned);
    try {
      signal.throwIfAborted();
      const allocation = taken ?? {
        ...planned,
        delegations:
          offer?.standby ??
          granted(link, wants, await client.request(planned.holder, wants, LEASE_TIMEOUT_MS)),
      };
      if (servePrefix) servedPrefix(allocation.delegations); // Throws if there is none.
      using _admission = await this.#options.policy.admit(allocation, signal);
      signal.throwIfAborted();
      const { spec, client: current } = memberships.running(link);
      if (current !== client) throw unavailable(`link ${link} has just changed its port`);
      // A claim that has moved on is left to `Handovers`, since another ADD could take it back.
      const loss = claim === undefined ? lost.get(allocation.holder.id) : undefined;
      if (loss !== undefined) throw unavailable(`the pod lost its prefixes before it could start: ${loss}`);

      // No await comes between the veth and the commit, so a repair sees both or neither.
      const wiring = this.#wiring(allocation, spec);
      if (wiring.prefixes.length === 0)
        throw refusal("the pod's only prefix is IPv6, which is off on this node");
      client.attach(allocation.holder.id, {
        kind: "pod",
        ifindex: sandbox.createVeth(wiring),
        mac: wiring.mac,
      });
      this.#options.policy.divert(allocation);
      if (dscp !== undefined) client.setTrafficClass(allocation.holder.id, dscp);
      if (limits) this.#options.shaping.start(allocation, limits);
      const response = sandbox.bringUp(wiring);
      this.#secondaryRoutes.note(allocation.sandbox, wiring);
      await store.commit(allocation);
      signal.throwIfAborted();
      log.info(
        { link, pod: pod.identity, veth: wiring.veth, prefixes: wiring.prefixes.map(formatPrefix) },
        "attached",
      );
      return response;
    } catch (error) {
      await this.#detach(taken ?? planned, "its ADD failed");
      throw error;
    }
  }

  /** Nothing if the reserve is empty, or a Server says that it does not suit this pod. */
  #takeFromReserve(
    client: ClientRuntime,
    planned: PodAllocation,
    wants: readonly Want[],
  ): Promise<PodAllocation | undefined> {
    const { store, memberships, reserve } = this.#options;
    return reserve.lend(planned.link, async ({ holder: { id }, delegations: expected }) => {
      const trial = { ...planned, holder: { ...planned.holder, id }, delegations: expected };
      try {
        const [answer] = await Promise.all([
          client.request(trial.holder, wants, LEASE_TIMEOUT_MS),
          store.stage(trial),
        ]);
        if (answer.kind === "refused") return undefined;
        const delegations = granted(planned.link, wants, answer);
        // They are others if the reserved leases had been collected.
        return isDeepStrictEqual(delegations, expected) ? trial : { ...trial, delegations };
      } catch (error) {
        memberships.release(trial);
        throw error;
      }
    });
  }

  #followRanges(allocation: PodAllocation): void {
    const { memberships, cluster } = this.#options;
    const { holder, link, sandbox } = allocation;
    const spec = sandbox.ifname === PRIMARY_IFNAME ? undefined : memberships.get(link)?.spec;
    try {
      if (spec) this.#secondaryRoutes.follow(sandbox, this.#wiring(allocation, spec));
    } catch (error) {
      const advice = `The pod may lack routes to the ranges of link ${link}; recreate it`;
      cluster.warn(holder.pod, "RoutesNotUpdated", `${advice}: ${messageOf(error)}`);
    }
  }

  /** The veth goes first: once the lease is free, the addresses may be another pod's. */
  async #detach(leftover: Leftover, why: string): Promise<void> {
    const { kernel, memberships, log } = this.#options;
    const veth = kernel.netlink.getLink(vethName(leftover.holder.id));
    // The kernel takes some 20 ms over each. Back to back, a drained node's would starve the link's probes.
    if (veth)
      await this.#queue.run(VETH_DELETIONS, () =>
        nextTurn().then(() => kernel.netlink.deleteLink(veth.index)),
      );
    this.#options.shaping.stop(leftover.holder.id);
    memberships.release(leftover);
    log.info({ link: leftover.link, pod: leftover.holder.pod, why }, "detached");
  }

  #detachInTurn(allocation: PodAllocation, why: string): Promise<void> {
    return this.#inTurn(allocation.sandbox, async () => {
      // By its turn, the attachment may have been deleted and made anew.
      if (this.#options.store.get(allocation.holder.id) === allocation) await this.#detach(allocation, why);
    });
  }

  /** With the state file damaged or lost, the veth's name or its alias still tells whose it is. */
  async #detachUnrecorded(id: AttachmentId): Promise<void> {
    const { kernel, memberships, store } = this.#options;
    for (const { spec } of memberships.all()) {
      const leftover = { holder: { id: podHolderId(spec.name, id) }, link: spec.name };
      if (this.#hasVeth(leftover)) await this.#detach(leftover, "the runtime deleted it");
    }
    // A holder from the reserve has a random id. With no file to name it, its lease ends with the pod.
    for (const { name, index, alias } of kernel.netlink.listLinks()) {
      const facts = isVethName(name) ? parseAlias(alias ?? "") : undefined;
      if (!facts || attachmentKey(facts) !== attachmentKey(id)) continue;
      const holderId = store.damaged.keys().find((it) => vethName(it) === name);
      if (holderId) await this.#detach({ holder: { id: holderId } }, "the runtime deleted it");
      else kernel.netlink.deleteLink(index);
    }
  }

  #wiring({ holder, link, delegations, sandbox }: PodAllocation, { config }: LinkSpec): Wiring {
    // A claim can bring an IPv6 prefix to a node that has IPv6 off.
    const families = usableFamilies(this.#options.kernel.netlink);
    return {
      veth: vethName(holder.id),
      alias: formatAlias(sandbox),
      ifname: sandbox.ifname,
      mtu: config.settings.mtu,
      mac: parseMac(sandbox.mac),
      prefixes: delegations
        .map(({ prefix }) => prefix)
        .filter(({ address }) => families.includes(familyOf(address))),
      subnet: sandbox.servePrefix ? [] : undefined,
      standby: sandbox.standby,
      own: ownPrefixes(this.#options.store, link),
      reach: sandbox.ifname === PRIMARY_IFNAME ? undefined : servedPrefixes(config.settings),
    };
  }

  #find(id: AttachmentId): PodAllocation | undefined {
    return this.#options.store.pods().find(({ sandbox }) => attachmentKey(sandbox) === attachmentKey(id));
  }

  #hasVeth({ holder }: Leftover): boolean {
    return this.#options.kernel.netlink.getLink(vethName(holder.id)) !== undefined;
  }

  #inTurn<T>(id: AttachmentId, task: () => T | Promise<T>): Promise<T> {
    return this.#queue.run(attachmentKey(id), async () => task());
  }
}

function granted(link: string, wants: readonly Want[], answer: LeaseAnswer): readonly Delegation[] {
  if (answer.kind === "unavailable") throw unavailable(`no prefix from link ${link} yet: ${answer.message}`);
  if (answer.kind === "refused")
    throw refusal(`link ${link} refused a prefix${describeWants(wants)}: ${answer.message}`);
  if (answer.delegations.length === 0) throw refusal(`link ${link} has no AeroPrefix that serves this pod`);
  return answer.delegations;
}
