/** Times CNI calls from a shell on the node, so that entering the node is no part of the figure. */
import { dirname } from "node:path";
import type { RunningPod } from "../fixtures/pods.ts";
import type { Sandbox } from "../machine/sandbox.ts";

export interface Network {
  /** A path on the node. */
  readonly plugin: string;
  readonly config: object;
}

/** Takes the plugin and its configuration from the environment. A call that fails ends it. */
const PRELUDE = `set -eu
call() {
  CNI_COMMAND=$1 CNI_CONTAINERID=bench-$RUN-$2 CNI_NETNS=/run/netns/bench-$RUN-$2 "$PLUGIN" <<<"$CONFIG" >/run/bench-$2 ||
    { cat /run/bench-$2 >&2; return 1; }
}
each() { for n in $(seq "$COUNT"); do "$@" "$n"; done; }
make() { ip netns add "bench-$RUN-$1"; }
remove() { call DEL "$1"; ip netns delete "bench-$RUN-$1"; rm "/run/bench-$1"; }
trap 'each remove' EXIT
each make
began=$EPOCHREALTIME
`;
const ENDING = '\necho "$began $EPOCHREALTIME"';
const TRIES = 500;

const SCRIPTS = {
  firstPacket: `call ADD 1
    for address; do
      tries=0
      until nsenter --net=/run/netns/bench-$RUN-1 ping -n -c 1 -W 0.01 "$address" >/dev/null 2>&1; do
        [ $((++tries)) -lt ${TRIES} ] || { echo "$address does not answer" >&2; exit 1; }
      done
    done`,
  inTurn: "each call ADD",
  atOnce: `for n in $(seq "$COUNT"); do call ADD "$n" & calls+=($!); done
    for pid in "\${calls[@]}"; do wait "$pid"; done`,
} as const;

/** Each sandbox is a network namespace of its own, which stands for the one pod. All times are milliseconds. */
export class AttachTimer {
  readonly #node: Sandbox;
  readonly #identity: string;
  #runs = 0;

  constructor(node: Sandbox, namespace: string, { name, uid }: RunningPod) {
    this.#node = node;
    this.#identity = `IgnoreUnknown=true;K8S_POD_NAMESPACE=${namespace};K8S_POD_NAME=${name};K8S_POD_UID=${uid}`;
  }

  /** From the start of an ADD until each of the addresses has answered an echo. */
  toFirstPacket(network: Network, addresses: readonly string[]): Promise<number> {
    return this.#time(SCRIPTS.firstPacket, network, 1, addresses);
  }

  many(network: Network, count: number, how: "inTurn" | "atOnce"): Promise<number> {
    return this.#time(SCRIPTS[how], network, count, []);
  }

  async emptyNodeProgram(): Promise<number> {
    const script = `began=$EPOCHREALTIME; "$0" /dev/null${ENDING}`;
    return elapsedIn(
      await this.#node.run(["bash", "-ec", script, process.execPath], { env: { LC_ALL: "C" } }),
    );
  }

  async #time(
    script: string,
    { plugin, config }: Network,
    count: number,
    args: readonly string[],
  ): Promise<number> {
    const env = {
      LC_ALL: "C",
      PLUGIN: plugin,
      CONFIG: JSON.stringify({ cniVersion: "1.0.0", ...config }),
      COUNT: `${count}`,
      RUN: `${process.pid}-${this.#runs++}`,
      CNI_IFNAME: "eth0",
      CNI_PATH: dirname(plugin),
      CNI_ARGS: this.#identity,
    };
    return elapsedIn(
      await this.#node.run(["bash", "-c", PRELUDE + script + ENDING, "bench", ...args], { env }),
    );
  }
}

function elapsedIn(output: string): number {
  const [began = Number.NaN, ended = Number.NaN] = output.trim().split(" ").map(Number);
  return (ended - began) * 1000;
}
