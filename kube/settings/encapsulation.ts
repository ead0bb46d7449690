/** This file turns a resource's `encapsulation` into the settings that link/ works with. */

import type { EncapsulationSpec } from "../../api/fields/encapsulation.ts";
import type { Secret } from "../../api/kinds.ts";
import type { EncapsulationConfig } from "../../link/wire/encap/config.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";

export function secretIn(secrets: Secret | undefined, { secretKey }: EncapsulationSpec): Buffer | undefined {
  const [, text] = Object.entries(secrets?.data ?? {}).find(([key]) => key === secretKey) ?? [];
  return text === undefined ? undefined : Buffer.from(text, "base64");
}

/** Returns undefined for the link's own format. */
export function encapsulationOf(spec: EncapsulationSpec, secret?: Buffer): EncapsulationConfig | undefined {
  const { type = "aero", secretKey: _, mpls, ...same } = spec;
  if (type === "aero") return undefined;
  const routes = mpls?.routes?.map(({ prefix, labels }) => ({ prefix: parsePrefix(prefix), labels }));
  return { ...same, type, secret, mpls: mpls && { ...mpls, routes } };
}
