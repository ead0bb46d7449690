/** `crowd-main.ts KUBECONFIG NAMESPACE`: the load generator. For each line `ORDER NUMBER`, it prints `= NUMBER`. */
import { createInterface } from "node:readline";
import { ApiClient } from "../../kube/client/client.ts";
import { fromKubeconfig } from "../../kube/kubeconfig/kubeconfig.ts";
import { Crowd, type Order } from "./crowd.ts";

const LIFETIME_MS = 60 * 60_000;
const CALL_TIMEOUT_MS = 60_000;

const [kubeconfig, namespace = ""] = process.argv.slice(2);
setTimeout(() => process.exit(1), LIFETIME_MS);
const connection = await fromKubeconfig({ kubeconfig }, process.cwd());
const api = new ApiClient(connection, { manager: "aerolink-crowd", timeoutMs: CALL_TIMEOUT_MS });
const crowd = await Crowd.open(api, namespace);
for await (const line of createInterface(process.stdin)) {
  const [order, argument] = line.split(" ");
  console.log(`= ${await crowd[order as Order](Number(argument))}`);
}
process.exit(0);
