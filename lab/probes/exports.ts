/** Services that a workspace exports to other clusters, and imports from them. */
import { SERVICE_EXPORTS, type ServiceImport } from "../../api/upstream/multicluster.ts";
import { waitFor } from "../support/wait.ts";
import type { Workspace } from "./pods.ts";

/** Makes a Service with this spec, for the pods labelled `app=NAME`, and exports it. */
export function exportService(workspace: Workspace, name: string, spec: object): Promise<void> {
  const metadata = { name, namespace: workspace.name };
  return workspace.cluster.apply(
    { apiVersion: "v1", kind: "Service", metadata, spec: { selector: { app: name }, ...spec } },
    { apiVersion: SERVICE_EXPORTS.apiVersion, kind: SERVICE_EXPORTS.kind, metadata },
  );
}

/** Waits for the import's first virtual address. */
export function importedAddress({ cluster, flag }: Workspace, name: string): Promise<string> {
  const address = async (): Promise<string | undefined> =>
    (await cluster.get<ServiceImport>("serviceimport", name, flag)).spec.ips?.[0];
  return waitFor(`${cluster.name} to import ${name}`, address, { intervalMs: 500 });
}

export function clustersetName(workspace: Workspace, name: string): string {
  return `${name}.${workspace.name}.svc.clusterset.local`;
}

/** A pod's command: it answers every HTTP request on `port`, in both families, with this line. */
export function answering(port: number, line: string): string[] {
  const script = 'sed -n "/^.$/q"; printf "HTTP/1.0 200 OK\\r\\n\\r\\n%s\\n" "$LINE"';
  const listen = `TCP6-LISTEN:${port},fork,reuseaddr`;
  return ["env", `LINE=${line}`, `SCRIPT=${script}`, "socat", listen, "SYSTEM:eval $SCRIPT"];
}
