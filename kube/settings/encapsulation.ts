/** This file turns a resource's `encapsulation` into the settings that link/ works with. */

import type { EncapsulationSpec } from "../../api/fields/encapsulation.ts";
import type { AeroLink, Secret } from "../../api/kinds.ts";
import type { EncapsulationConfig, Form } from "../../link/wire/encap/config.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";

export function secretIn(secrets: Secret | undefined, { secretKey }: EncapsulationSpec): Buffer | undefined {
  const [, text] = Object.entries(secrets?.data ?? {}).find(([key]) => key === secretKey) ?? [];
  return text === undefined ? undefined : Buffer.from(text, "base64");
}

/** Returns undefined unless the spec names a tunnel format. */
export function encapsulationOf(spec: EncapsulationSpec, secret?: Buffer): EncapsulationConfig | undefined {
  const { type = "aero", secretKey: _, mpls, ...same } = spec;
  if (type === "aero" || type === "auto") return undefined;
  const routes = mpls?.routes?.map(({ prefix, labels }) => ({ prefix: parsePrefix(prefix), labels }));
  return { ...same, type, secret, mpls: mpls && { ...mpls, routes } };
}

/**
 * The forms that `auto` picks among. WireGuard has one of its own. OMNI has no VXLAN, in which a sender who knows only a
 * node's address would get round the window of Identifications.
 */
export function formsOf({ spec }: AeroLink): readonly Form[] | undefined {
  if (spec.encapsulation.type !== "auto" || spec.encryption !== "none") return undefined;
  return spec.protocol === "omni" ? ["plain"] : ["plain", "vxlan"];
}
