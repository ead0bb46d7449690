/** The folder that the chart mounts at the same place as on the node. */
const SHARED_FOLDER = /^(\/var)?\/run\/netns\//;

/**
 * Where the agent finds a network namespace that the runtime has named by a path on the node. Docker's
 * runtimes give `/proc/PID/ns/net`, and containerd can keep namespaces in its own state folder.
 * `nodeProc` is where the node's /proc is mounted; it is unset for an agent that runs in no container.
 */
export function netnsPathOf(path: string, nodeProc = process.env.AEROLINK_NODE_PROC): string {
  if (!nodeProc || SHARED_FOLDER.test(path)) return path;
  if (path.startsWith("/proc/")) return nodeProc + path.slice("/proc".length);
  return nodePathOf(path, nodeProc);
}

/** Where the agent finds any file of the node. */
export function nodePathOf(path: string, nodeProc = process.env.AEROLINK_NODE_PROC): string {
  if (!nodeProc) return path;
  // The node's /var/run is a link to /run, which the kernel would follow from the container's root.
  return `${nodeProc}/1/root${path.replace(/^\/var\/run\//, "/run/")}`;
}
