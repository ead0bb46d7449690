/** What peers say of their Services. */

export function endpoint(...addresses: string[]) {
  return { addresses, ready: true, serving: true, terminating: false };
}

/** An ordinary IPv4 Service, exported long ago. Its pods listen on 8080. */
export function offer({
  ports = [{ name: "http", protocol: "TCP", port: 80 }],
  endpoints = [],
  ...rest
} = {}) {
  return {
    since: 1,
    type: "ClusterSetIP",
    families: [4],
    ports,
    internalTrafficPolicy: "Cluster",
    labels: {},
    annotations: {},
    groups: [{ targets: ports.map(({ name }) => ({ name, port: 8080 })), endpoints }],
    ...rest,
  };
}
