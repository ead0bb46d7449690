/** A container that is not privileged cannot write its own /proc/sys, so the agent has the node's elsewhere. */
const FOLDER = process.env.AEROLINK_NET_SYSCTLS ?? "/proc/sys/net";

/** The file of a setting such as `ipv4/ip_forward`. It is that of the network namespace that opens it. */
export function sysctlFile(path: string): string {
  return `${FOLDER}/${path}`;
}
