import type { Logger } from "pino";
import { restoreLink } from "../../datapath/devices/link-attributes.ts";
import { deviceHasIpv6, kernelHasIpv6 } from "../../datapath/ipv6.ts";
import type { Link, Netlink } from "../../datapath/netlink/index.ts";
import { NetlinkError } from "../../datapath/netlink/socket.ts";
import { type Address, contains } from "../../wire/ip/address.ts";
import { IPV6_MIN_MTU } from "../../wire/ip/ip.ts";
import { deviceName, INNER_PREFIX } from "../../wire/wireguard-addressing.ts";
import type { WireGuardRunner } from "../underlay.ts";
import {
  changePeers,
  generateKey,
  type PeerChange,
  type PeerReport,
  type PeerSetting,
  setDevice,
  showDevice,
  showPrivateKey,
} from "./wg.ts";
import { WireGuardGo } from "./wireguard-go.ts";
import { WireGuardPod } from "./wireguard-pod.ts";

export interface DeviceOptions {
  /** The link's name. */
  readonly link: string;
  readonly port: number;
  readonly address: Address;
  readonly netlink: Netlink;
  readonly log: Logger;
  /** It has started, perhaps not for the first time, and holds these peers from before. */
  readonly onStart: (peers: readonly PeerSetting[]) => void;
  readonly onLoss: () => void;
}

export interface RunningDevice {
  readonly ifindex: number;
  readonly publicKey: string;
  readonly runner: WireGuardRunner;
}

const KIND = "wireguard";
/** Keeps a command line well below the kernel's limit. */
const CHANGES_AT_ONCE = 256;
/** TUN's 500 packets are a dozen GSO batches, and what does not fit is lost. */
const QUEUE_PACKETS = 4_096;

/**
 * This creates one WireGuard device and keeps it running: the kernel's if it has WireGuard, or else wireguard-go's.
 * That runs in the link's WireGuard pod while the node has one, and otherwise as our child.
 */
export class WireGuardDevice {
  readonly #options: DeviceOptions;
  readonly #name: string;
  readonly #pod: WireGuardPod;
  /** The last of the operations on the device, which run one at a time. */
  #turn: Promise<unknown> = Promise.resolve();
  #batch: { readonly changes: PeerChange[]; readonly done: Promise<boolean> } | undefined;
  #privateKey: string | undefined;
  #process: WireGuardGo | undefined;
  #running: RunningDevice | undefined;
  #problem = "it is starting";
  #mtu = IPV6_MIN_MTU;
  #starting = false;
  #stopped = false;

  constructor(options: DeviceOptions) {
    this.#options = options;
    this.#name = deviceName(options.port);
    this.#pod = new WireGuardPod(options.link);
  }

  get running(): RunningDevice | undefined {
    return this.#running;
  }

  whyNotRunning(): string | undefined {
    return this.#running ? undefined : `there is no WireGuard device ${this.#name}: ${this.#problem}`;
  }

  /** Starts it, or undoes what others have changed. IPv6 allows no device an MTU below 1280. */
  maintain(mtu: number): void {
    this.#mtu = Math.max(mtu, IPV6_MIN_MTU);
    if (!this.#running) return void this.#start();
    const link = this.#options.netlink.getLink(this.#running.ifindex);
    if (!link) this.#lose("it was deleted");
    else if (this.#running.runner === "child" && this.#pod.isAvailable)
      this.#lose("it is moving to the WireGuard pod", "info");
    else this.#raise(link);
  }

  /** Resolves with whether the device took it. Changes that come while `wg` is at work go together. */
  change(change: PeerChange): Promise<boolean> {
    if (!this.#batch || this.#batch.changes.length === CHANGES_AT_ONCE) {
      const changes: PeerChange[] = [];
      const done = this.#whileRunning(async () => {
        if (this.#batch?.changes === changes) this.#batch = undefined;
        await changePeers(this.#name, changes);
        return true;
      }).then((taken = false) => {
        if (this.#batch?.changes === changes) this.#batch = undefined;
        return taken;
      });
      this.#batch = { changes, done };
    }
    this.#batch.changes.push(change);
    return this.#batch.done;
  }

  /** The peers, each with the endpoint that it was last heard from. Nothing if the device does not say. */
  peers(): Promise<readonly PeerReport[] | undefined> {
    return this.#whileRunning(async () => (await showDevice(this.#name)).peers);
  }

  /** A device that is not our child's can be left to carry traffic until the next process takes it over. */
  async stop({ keep }: { keep: boolean }): Promise<void> {
    this.#stopped = true;
    this.#running = undefined;
    await this.#inTurn(async () => {
      await this.#process?.stop();
      if (!keep) this.#delete();
    });
  }

  #start(): void {
    if (this.#starting || this.#stopped) return;
    this.#starting = true;
    void this.#inTurn(() => this.#create())
      .catch((err: Error) => {
        if (err.message !== this.#problem) this.#options.log.error({ err }, "cannot start WireGuard");
        this.#problem = err.message;
      })
      .finally(() => {
        this.#starting = false;
      });
  }

  async #create(): Promise<void> {
    const { netlink, port, log, onStart } = this.#options;
    await this.#process?.stop();
    this.#process = undefined;
    const runner =
      (await this.#takeOver()) ?? (this.#createInKernel() ? "kernel" : await this.#startWireGuardGo());
    const link = netlink.getLink(this.#name);
    if (!link) throw new Error("it was deleted");
    // First, because only a device that is up finds out whether its port is free.
    this.#raise(link);

    let report = await showDevice(this.#name);
    if (report.publicKey === undefined) {
      // The key outlasts a crash of wireguard-go, so that neighbors need only a new handshake.
      this.#privateKey ??= await generateKey();
      await setDevice(this.#name, port, this.#privateKey).catch((cause: Error) => {
        throw new Error(`cannot listen on UDP port ${port}: ${cause.message}`, { cause });
      });
      report = await showDevice(this.#name);
    } else {
      this.#privateKey = await showPrivateKey(this.#name);
    }
    if (report.publicKey === undefined) throw new Error("it did not take its key");
    if (this.#stopped) return;
    this.#running = { ifindex: link.index, publicKey: report.publicKey, runner };
    const implementation = runner === "kernel" ? runner : "wireguard-go";
    log.info({ device: this.#name, implementation, runner }, "WireGuard is running");
    onStart(report.peers.filter(({ address }) => contains(INNER_PREFIX, address)));
  }

  /** Says what runs the device that an earlier process has left, if one has. */
  async #takeOver(): Promise<WireGuardRunner | undefined> {
    const kind = this.#options.netlink.getLink(this.#name)?.kind;
    if (kind === KIND) return "kernel";
    if (kind !== "tun") return undefined;
    if (await showDevice(this.#name).catch(() => undefined)) return "pod";
    // Its wireguard-go is out of our reach, and would keep the port.
    this.#delete();
    return undefined;
  }

  #delete(): void {
    const { netlink } = this.#options;
    const link = netlink.getLink(this.#name);
    if (link?.kind === KIND || link?.kind === "tun") netlink.deleteLink(link.index);
  }

  #createInKernel(): boolean {
    const { netlink } = this.#options;
    // The kernel's WireGuard answers a packet for an unknown peer with ICMPv6, and does not check that there is an
    // IPv6 stack to send it. On a node booted with ipv6.disable=1, that code would use state that was never set up.
    if (!kernelHasIpv6()) return false;
    try {
      netlink.createLink(this.#name, KIND);
      return true;
    } catch (cause) {
      if (!(cause instanceof NetlinkError)) throw cause;
      if (cause.code === "ENOTSUP") return false;
      throw cause.code === "EPERM" ? new Error("making one needs CAP_NET_ADMIN", { cause }) : cause;
    }
  }

  async #startWireGuardGo(): Promise<WireGuardRunner> {
    if (this.#pod.isAvailable) {
      try {
        await this.#pod.start(this.#name);
        return "pod";
      } catch (err) {
        this.#options.log.warn({ err, device: this.#name }, "the WireGuard pod did not start the device");
      }
    }
    const process = new WireGuardGo(this.#name, this.#options.log);
    this.#process = process;
    void process.ended.then((cause) => {
      if (this.#process === process) this.#lose(cause);
    });
    await process.listening();
    return "child";
  }

  #raise(link: Link): void {
    const { netlink, address } = this.#options;
    const ifindex = link.index;
    if (!link.up) netlink.setLink(ifindex, { txQueueLength: QUEUE_PACKETS });
    // With no link-local address, the kernel has nothing of its own to say on the device.
    restoreLink(netlink, link, { name: this.#name, mtu: this.#mtu, autoLinkLocal: false });
    // With IPv6 off, the role uses a packet socket, which needs no address.
    if (!deviceHasIpv6(this.#name)) return;
    // The address brings its route back too.
    const isRouted = netlink.lookupRoute(address)?.local && this.#hasRoute(ifindex);
    if (!isRouted) netlink.replaceAddress({ ifindex, address, length: INNER_PREFIX.length });
  }

  #hasRoute(ifindex: number): boolean {
    const { netlink, address } = this.#options;
    return netlink.lookupRouteBy(ifindex, INNER_PREFIX.address + 1n, address) !== undefined;
  }

  /** Only a device that had been running is started again at once. Any other waits for `maintain`. */
  #lose(cause: string, level: "info" | "warn" = "warn"): void {
    if (!this.#running) return;
    this.#running = undefined;
    this.#problem = cause;
    this.#options.log[level]({ device: this.#name }, `lost the WireGuard device: ${cause}`);
    this.#start();
    this.#options.onLoss();
  }

  #whileRunning<T>(work: () => Promise<T>): Promise<T | undefined> {
    return this.#inTurn(async () => (this.#running ? work() : undefined)).catch((err: unknown) => {
      this.#options.log.warn({ err, device: this.#name }, "cannot configure WireGuard");
      return undefined;
    });
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }
}
