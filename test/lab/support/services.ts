/** Servers that tell each caller who it appears to be, and Services in front of them. */
import assert from "node:assert/strict";
import { isIP } from "node:net";
import { hostAndPort } from "../../../lab/topology.ts";
import { formatAddress, parseAddress } from "../../../link/wire/ip/address.ts";
import { attempt, cluster, lab, run, startUntil, waitFor } from "./index.ts";

export const SERVER_PORTS = { http: 8080, udpEcho: 8081, iperf: 5201 };

const httpServer = (name) => [
  ...["socat", "-d", "-d", `TCP6-LISTEN:${SERVER_PORTS.http},fork,reuseaddr,ipv6only=0`],
  `SYSTEM:read request; echo HTTP/1.0 200 OK; echo; echo ${name} $SOCAT_PEERADDR`,
];

/** The plan of a pod that serves HTTP and echoes UDP. */
export function serverPod(name, node, more = {}) {
  const echo = `socat -b 65000 UDP6-RECVFROM:${SERVER_PORTS.udpEcho},fork,ipv6only=0 PIPE`;
  const command = ["sh", "-c", `${echo} & exec "$@"`, "sh", ...httpServer(name)];
  return { name, node, command, ...more };
}

/** Serves HTTP on a node or a plain host until the result is stopped. */
export const serveOn = (host) => startUntil(lab.host(host).inNetwork(httpServer(host)), /listening on/);

/** Who answered, and the source that it saw. Nothing if nobody did. */
export async function ask(from, address, port = SERVER_PORTS.http, flags = []) {
  const curl = ["curl", "--silent", "--noproxy", "*", "--max-time", "2", ...flags];
  const { stdout } = await attempt(from.inNetwork([...curl, `http://${hostAndPort(address, port)}/`]));
  return parseAnswer(stdout);
}

export function parseAnswer(text) {
  const [, server, source] = /^(\S+) \[(.+)\]$/m.exec(text) ?? [];
  return server ? { server, source: canonical(source) } : undefined;
}

const canonical = (address) => formatAddress(parseAddress(address));

/** Waits until that is the answer, since kube-proxy and the agents take a moment over each change. */
export function answers(expected, from, address, port?, timeoutMs = 20_000) {
  const check = async () => {
    assert.deepEqual(
      await ask(from, address, port),
      expected && { ...expected, source: canonical(expected.source) },
    );
    return true;
  };
  return waitFor(`${JSON.stringify(expected)} from ${address}`, check, { timeoutMs });
}

export async function echoes(from, address, payload) {
  const target = `UDP:${hostAndPort(address, SERVER_PORTS.udpEcho)},readbytes=${payload.length}`;
  const { stdout } = await attempt(from.inNetwork(["socat", "-b", "65000", "-t", "2", "-", target]), {
    input: payload,
  });
  return stdout === payload;
}

/** A dual-stack Service for each of the servers' ports. */
export async function createService(space, name, selector, more = {}) {
  const ports = Object.entries(SERVER_PORTS).map(([key, port]) => ({
    name: key.toLowerCase(),
    port,
    protocol: key === "udpEcho" ? "UDP" : "TCP",
  }));
  const spec = { selector, ports, ipFamilyPolicy: "RequireDualStack", ...more };
  await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name, namespace: space.name }, spec });
  const stored = (await cluster.get("service", name, space.flag)).spec;
  return {
    address: (family) => stored.clusterIPs.find((it) => isIP(it) === family),
    nodePort: stored.ports[0].nodePort,
  };
}

/** The node's own address on the link whose Client has this port. */
export async function linkAddress(node, family, port = 8061) {
  const show = ["ip", `-${family}`, "-json", "address", "show", `aerolink${port}`, "scope", "global"];
  const [{ addr_info }] = JSON.parse(await run(lab.host(node).inNetwork(show)));
  return addr_info.find(({ local }) => local).local;
}

/** Runs one of the tests' own scripts in a node's, a host's or a pod's network. */
export const sh = (place, script) => run(place.inNetwork(["sh", "-ec", script]));
