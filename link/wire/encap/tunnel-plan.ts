/** A tunnel plan is the spec of an AeroTunnel, parsed for one machine. api/resources/aero-tunnel.ts explains the terms. */
import type { Address, Addresses, Prefix } from "../ip/address.ts";
import type { EncapsulationConfig } from "./config.ts";

/** Who is at the other end. */
export type FarEnd =
  | { readonly kind: "endpoint"; readonly address: Address }
  /** We are the router of any ISATAP or VET host whose address is in `locators`. */
  | { readonly kind: "hosts"; readonly locators: Prefix; readonly prefix: Prefix }
  /** We are a VET host, and these are the routers that DNS lists. */
  | { readonly kind: "routers"; readonly addresses: readonly Address[] };

export interface HealthCheck extends Addresses {
  readonly intervalMs: number;
  readonly circuitBreaker?: { readonly lossPercent: number; readonly holdSeconds: number };
}

export interface TunnelPlan {
  readonly name: string;
  readonly encapsulation: EncapsulationConfig;
  readonly far: FarEnd;
  readonly mtu: number;
  readonly sealOption?: number;
  readonly healthCheck?: Omit<HealthCheck, "source">;
  /** For its device. Each length is counted as a `Prefix`'s is. */
  readonly addresses: readonly { readonly address: Address; readonly length: number }[];
  /** What is routed into it, and may come out of it. */
  readonly routes: readonly Prefix[];
  /** Further ranges that may come out of it: those of routers beyond it. */
  readonly sources: readonly Prefix[];
  /** What those may reach. */
  readonly destinations: readonly Prefix[];
}
