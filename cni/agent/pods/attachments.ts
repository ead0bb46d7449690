/** Attaches pods to links and detaches them. Operations on one attachment run in turn. */
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { ANNOTATIONS } from "../../../api/names.ts";
import { messageOf } from "../../../kube/client/errors.ts";
import { usableFamilies } from "../../../link/datapath/ipv6.ts";
import { servedPrefixes } from "../../../link/protocol/forwarding/service-routes.ts";
import type { Delegation, Want } from "../../../link/protocol/model.ts";
import { familyOf, formatPrefix } from "../../../link/wire/ip/address.ts";
import { settleAll } from "../../../process/attempts.ts";
import { KeyedQueue } from "../../../process/keyed-queue.ts";
import type {
  AddRequest,
  AddResponse,
  AttachmentId,
  CheckRequest,
  PodRef,
} from "../../generated/messages.js";
import { CallError, STATUS } from "../../protocol/methods.ts";
import { attachmentKey, podHolderId, vethName } from "../../protocol/names.ts";
import { servedPrefix } from "../../subnet/request.ts";
import {
  claimOf,
  describeWants,
  linkOf,
  servePrefixOf,
  trafficClassOf,
  wantsOf,
} from "../cluster/annotations.ts";
import type { FoundPod, LinkSpec } from "../cluster/cluster.ts";
import { restoreVethName } from "../host/routing/veths.ts";
import type { Station } from "../links/client-runtime.ts";
import { ownPrefixes } from "../links/node-addresses.ts";
import { isPodHolding, type PodHolding, PRIMARY_IFNAME } from "../state/allocation.ts";
import type { Leftover } from "../state/state-store.ts";
import { Handovers } from "./handovers.ts";
import { formatMac, parseMac, randomMac } from "./mac.ts";
import type { AttachmentOptions } from "./options.ts";
import { hostCidr, Sandbox, type Wiring } from "./sandbox.ts";
import { SecondaryRoutes } from "./secondary-routes.ts";
import { formatAlias } from "./veth-alias.ts";

type Addition = AddRequest & { readonly id: AttachmentId; readonly pod: PodRef };

const LEASE_TIMEOUT_MS = 30_000;
/** Deleting a veth stalls the agent, which first has packets to pass on to a claim's new holder. */
const FORWARDING_MS = 500;
/** A key of the queue that no attachment has. */
const VETH_DELETIONS = "";

export class Attachments {
  readonly handovers: Handovers;
  readonly #options: AttachmentOptions;
  readonly #queue = new KeyedQueue();
  readonly #secondaryRoutes: SecondaryRoutes;

  constructor(options: AttachmentOptions) {
    this.#options = options;
    this.#secondaryRoutes = new SecondaryRoutes(options.kernel);
    this.handovers = new Handovers(options, (holderId, message) => this.lose(holderId, message));
  }

  /** All or nothing. `signal` says that the caller has gone, and so will never learn of a success. */
  add(request: Addition, signal: AbortSignal): Promise<AddResponse> {
    const { cluster, notes } = this.#options;
    return this.#inTurn(request.id, async () => {
      const earlier = this.#find(request.id);
      if (earlier && this.#hasVeth(earlier) && !notes.has(request.id)) {
        throw refusal(`this container already has an interface ${request.id.ifname}`);
      }
      if (earlier) await this.#detach(earlier, "its sandbox is gone");
      notes.remove(request.id);

      using sandbox = new Sandbox(this.#options.kernel, request.netns);
      if (sandbox.has(request.id.ifname)) {
        throw refusal(`${request.netns} already has an interface ${request.id.ifname}`);
      }
      const pod = await cluster.findPod(request.pod);
      try {
        return await this.#attach(request, pod, sandbox, signal);
      } catch (error) {
        if (!signal.aborted) cluster.warn(pod.identity, "AttachFailed", messageOf(error));
        throw error;
      }
    });
  }

  delete(id: AttachmentId): Promise<void> {
    return this.#inTurn(id, () => {
      const holding = this.#find(id);
      return holding ? this.#detach(holding, "the runtime deleted it") : this.#detachUnrecorded(id);
    });
  }

  check(request: CheckRequest & { readonly id: AttachmentId }): Promise<void> {
    return this.#inTurn(request.id, () => {
      const holding = this.#find(request.id);
      if (!holding)
        throw new CallError(
          STATUS.notFound,
          `this container has no interface ${request.id.ifname} on any link`,
        );
      const wiring = this.#wiring(holding, this.#options.memberships.running(holding.link).spec);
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
  collect(network: string, valid: readonly AttachmentId[]): Promise<void> {
    const keep = new Set(valid.map(attachmentKey));
    const stale = this.#options.ledger
      .pods()
      .filter(({ sandbox }) => sandbox.network === network && !keep.has(attachmentKey(sandbox)));
    return settleAll(stale.map((holding) => this.#detachInTurn(holding, "the runtime no longer knows it")));
  }

  /** Finds the sandboxes that went with no DEL, or with one that the agent missed. The others follow their links' ranges. */
  sweep(interfaces: ReadonlySet<string>): Promise<void> {
    const { kernel, ledger, notes, memberships } = this.#options;
    // Before the first sync, a damaged holding may yet be recovered.
    for (const id of memberships.synced ? ledger.damaged.keys() : []) {
      if (!interfaces.has(vethName(id))) memberships.release({ holder: { id } });
    }
    this.handovers.review();
    const pods = ledger.pods();
    const noted = new Set(notes.among(pods.map(({ sandbox }) => sandbox)));
    const hasVeth = ({ holder, sandbox }: PodHolding): boolean =>
      interfaces.has(vethName(holder.id)) ||
      restoreVethName(kernel.netlink, vethName(holder.id), formatAlias(sandbox));
    const dead = pods.filter((holding) => noted.has(holding.sandbox) || !hasVeth(holding));
    for (const holding of pods) if (!dead.includes(holding)) this.#followRanges(holding);
    return settleAll(dead.map((holding) => this.#detachInTurn(holding, "its sandbox is gone")));
  }

  /** A Server says that the holder no longer has its prefixes, so another may. */
  async lose(holderId: string, message: string): Promise<void> {
    const { ledger, memberships, cluster, log } = this.#options;
    const holding = ledger.get(holderId);
    if (!holding) return;
    const prefixes = holding.delegations.map(({ prefix }) => formatPrefix(prefix)).join(", ");
    log.warn({ link: holding.link, pod: holding.holder.pod }, `lost ${prefixes}: ${message}`);
    if (!isPodHolding(holding)) return memberships.release(holding);
    if (!holding.holder.claim) {
      const advice = `The pod has lost ${prefixes} and is cut off from link ${holding.link}. ${message}`;
      cluster.warn(holding.holder.pod, "PrefixLost", advice);
      // A pod that has lost only a further interface still has its network.
      if (holding.sandbox.ifname === PRIMARY_IFNAME) cluster.removePod(holding.holder.pod);
      return this.#detachInTurn(holding, "its lease is gone");
    }
    memberships.release(holding);
    this.handovers.unroute(holding);
    cluster.removePod(holding.holder.pod, { name: holding.holder.claim, veth: vethName(holderId) });
    cluster.warn(
      holding.holder.pod,
      "ClaimLost",
      `The pod no longer has ${prefixes}, and is cut off: ${message}`,
    );
    await this.#inTurn(holding.sandbox, async () => {
      await sleep(FORWARDING_MS);
      if (!ledger.get(holderId)) await this.#detach(holding, "its claim has moved");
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
  ): Promise<AddResponse> {
    const { ledger, memberships, log } = this.#options;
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
    const { station } = memberships.running(link, annotated ? `annotation ${ANNOTATIONS.link}` : undefined);
    const reserved: PodHolding = {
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

    await ledger.reserve(reserved);
    try {
      signal.throwIfAborted();
      const holding = { ...reserved, delegations: offer?.standby ?? (await lease(station, reserved, wants)) };
      if (servePrefix) servedPrefix(holding.delegations); // Throws if there is none.
      using _admission = await this.#options.policy.admit(holding, signal);
      signal.throwIfAborted();
      const { spec, station: current } = memberships.running(link);
      if (current !== station)
        throw new CallError(STATUS.unavailable, `link ${link} has just changed its port`);

      // No await comes between the veth and the commit, so a repair sees both or neither.
      const wiring = this.#wiring(holding, spec);
      if (wiring.prefixes.length === 0)
        throw refusal("the pod's only prefix is IPv6, which is off on this node");
      station.attach(holding.holder.id, {
        kind: "pod",
        ifindex: sandbox.createVeth(wiring),
        mac: wiring.mac,
      });
      this.#options.policy.divert(holding);
      if (dscp !== undefined) station.setTrafficClass(holding.holder.id, dscp);
      if (limits) this.#options.shaping.start(holding, limits);
      const response = sandbox.bringUp(wiring);
      this.#secondaryRoutes.note(holding.sandbox, wiring);
      await ledger.commit(holding);
      signal.throwIfAborted();
      log.info(
        { link, pod: pod.identity, veth: wiring.veth, prefixes: wiring.prefixes.map(formatPrefix) },
        "attached",
      );
      return response;
    } catch (error) {
      await this.#detach(reserved, "its ADD failed");
      throw error;
    }
  }

  #followRanges(holding: PodHolding): void {
    const { memberships, cluster } = this.#options;
    const { holder, link, sandbox } = holding;
    const spec = sandbox.ifname === PRIMARY_IFNAME ? undefined : memberships.get(link)?.spec;
    try {
      if (spec) this.#secondaryRoutes.follow(sandbox, this.#wiring(holding, spec));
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

  #detachInTurn(holding: PodHolding, why: string): Promise<void> {
    return this.#inTurn(holding.sandbox, async () => {
      // By its turn, the attachment may have been deleted and made anew.
      if (this.#options.ledger.get(holding.holder.id) === holding) await this.#detach(holding, why);
    });
  }

  /** With the state file damaged or lost, the veth's name still tells which link the pod was on. */
  async #detachUnrecorded(id: AttachmentId): Promise<void> {
    for (const { spec } of this.#options.memberships.all()) {
      const leftover = { holder: { id: podHolderId(spec.name, id) }, link: spec.name };
      if (this.#hasVeth(leftover)) await this.#detach(leftover, "the runtime deleted it");
    }
  }

  #wiring({ holder, link, delegations, sandbox }: PodHolding, { config }: LinkSpec): Wiring {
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
      own: ownPrefixes(this.#options.ledger, link),
      reach: sandbox.ifname === PRIMARY_IFNAME ? undefined : servedPrefixes(config.settings),
    };
  }

  #find(id: AttachmentId): PodHolding | undefined {
    return this.#options.ledger.pods().find(({ sandbox }) => attachmentKey(sandbox) === attachmentKey(id));
  }

  #hasVeth({ holder }: Leftover): boolean {
    return this.#options.kernel.netlink.getLink(vethName(holder.id)) !== undefined;
  }

  #inTurn<T>(id: AttachmentId, task: () => T | Promise<T>): Promise<T> {
    return this.#queue.run(attachmentKey(id), async () => task());
  }
}

async function lease(
  station: Station,
  { holder, link }: PodHolding,
  wants: readonly Want[],
): Promise<readonly Delegation[]> {
  const answer = await station.request(holder, wants, LEASE_TIMEOUT_MS);
  if (answer.kind === "unavailable")
    throw new CallError(STATUS.unavailable, `no prefix from link ${link} yet: ${answer.message}`);
  if (answer.kind === "refused")
    throw refusal(`link ${link} refused a prefix${describeWants(wants)}: ${answer.message}`);
  if (answer.delegations.length === 0) throw refusal(`link ${link} has no AeroPrefix that serves this pod`);
  return answer.delegations;
}

function refusal(message: string): CallError {
  return new CallError(STATUS.failedPrecondition, message);
}
