/** A router that translates for one node or host, in both families and on every underlay. */
import type { Family } from "../../link/wire/ip/address.ts";
import { addressOn, behindNat, type HostPlan, type Topology } from "../topology.ts";
import { Sandbox } from "./sandbox.ts";

/**
 * The first two let in only answers, from the very address and port that was called. The second also gives
 * each flow a port of its own. The third passes everything, as a cloud's public address does.
 */
export type NatKind = "port-preserving" | "port-randomising" | "one-to-one";

/** Linux's own, in seconds, for a UDP flow before and after it has gone both ways for a while. */
const DEFAULT_TIMEOUTS = { single: 30, stream: 120 };
const NFT_FAMILY: Record<Family, string> = { 4: "ip", 6: "ip6" };

export class Nat {
  /** It has `lanU` and `wanU` for each underlay `ethU`. */
  readonly sandbox: Sandbox;
  readonly #host: HostPlan;
  readonly #topology: Topology;

  constructor(host: HostPlan, topology: Topology) {
    this.sandbox = new Sandbox(`nat-${host.name}`);
    this.#host = host;
    this.#topology = topology;
  }

  /** Makes it what `lab up` made it. */
  async reset(): Promise<void> {
    await this.#setTimeouts(DEFAULT_TIMEOUTS);
    await this.setKind("port-preserving");
  }

  /** Also forgets the flows, which would otherwise keep their old translation. */
  async setKind(kind: NatKind): Promise<void> {
    await this.sandbox.run(["nft", "--file", "-"], { input: this.#ruleset(kind) });
    await this.flush();
  }

  async flush(): Promise<void> {
    await this.sandbox.run(["conntrack", "--flush"]);
  }

  /** How long an idle UDP flow is remembered, from its next packet on. */
  setTimeout(seconds: number): Promise<void> {
    return this.#setTimeouts({ single: seconds, stream: seconds });
  }

  #setTimeouts({ single, stream }: typeof DEFAULT_TIMEOUTS): Promise<void> {
    return this.sandbox.writeSysctls({
      "net/netfilter/nf_conntrack_udp_timeout": single,
      "net/netfilter/nf_conntrack_udp_timeout_stream": stream,
    });
  }

  #ruleset(kind: NatKind): string {
    const pairs = this.#topology.underlays.flatMap((underlay) =>
      underlay.families.map((family) => ({
        ip: NFT_FAMILY[family],
        inside: addressOn(behindNat(underlay), this.#host, family),
        outside: addressOn(underlay, this.#host, family),
      })),
    );
    const flags = kind === "port-randomising" ? "fully-random" : "";
    const outward = pairs.map(
      ({ ip, inside, outside }) => `${ip} saddr ${inside} snat ${ip} to ${outside} ${flags}`,
    );
    // These match from the inside too, so a host reaches itself at its public address.
    const inward = pairs.map(({ ip, inside, outside }) => `${ip} daddr ${outside} dnat ${ip} to ${inside}`);
    // `input` drops before conntrack confirms the flow. A remembered stray packet would hold the very port
    // that the host's own first packet to that sender needs, and no hole could be punched.
    return `flush ruleset
table inet nat {
  chain prerouting {
    type nat hook prerouting priority dstnat
    ${kind === "one-to-one" ? inward.join("\n") : ""}
  }
  chain postrouting {
    type nat hook postrouting priority srcnat
    ${outward.join("\n")}
  }
  chain input {
    type filter hook input priority filter; policy drop
    icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
    iifname "lan*" meta l4proto { icmp, icmpv6 } accept
  }
  chain forward {
    type filter hook forward priority filter; policy drop
    ct state established,related accept
    ct status dnat accept
    iifname "lan*" oifname "wan*" ct state new accept
  }
}
`;
  }
}
