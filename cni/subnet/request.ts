/** Whether a pod's request to have its prefix served can be met. */
import { ANNOTATIONS } from "../../api/names.ts";
import type { Delegation } from "../../link/protocol/model.ts";
import { familyOf, type Prefix } from "../../link/wire/ip/address.ts";
import { refusal } from "../protocol/methods.ts";
import { SUBNET_LENGTH } from "./carving.ts";

/** Throws a `CallError` that names the annotation if the pod has no prefix to serve. */
export function servedPrefix(delegations: readonly Delegation[]): Prefix {
  const prefix = delegations.find((it) => familyOf(it.prefix.address) === 6)?.prefix;
  if (prefix && prefix.length <= SUBNET_LENGTH) return prefix;
  const need = `annotation ${ANNOTATIONS.servePrefix} needs an IPv6 prefix of /${SUBNET_LENGTH} or shorter`;
  const found = prefix ? `the pod's is a /${prefix.length}` : "no IPv6 AeroPrefix of its link serves the pod";
  throw refusal(`${need}, but ${found}`);
}
