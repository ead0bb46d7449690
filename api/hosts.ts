/** The names of Clients outside Kubernetes. */

/** No node's name has a colon, so a host can never be taken for a node. */
const HOST_MARK = "host:";

/** The name by which a Client is known on its link and in its leases: its node's, or `host:NAME`. */
export function enrolledName(client: {
  readonly metadata: { readonly name: string };
  readonly spec: { readonly node?: string };
}): string {
  return client.spec.node ?? HOST_MARK + client.metadata.name;
}

/** The name of the AeroClient behind an enrolled name. Nothing for a node's. */
export function hostNameOf(enrolled: string): string | undefined {
  return enrolled.startsWith(HOST_MARK) ? enrolled.slice(HOST_MARK.length) : undefined;
}
