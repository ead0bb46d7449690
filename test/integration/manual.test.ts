/** The docs' manifests and the examples, before a real API server; their command lines, before kubectl and Helm. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { parseAllDocuments } from "yaml";
import { API_VERSION } from "../../api/names.ts";
import { eventually } from "../support/cluster/api-server.ts";
import { Installation } from "../support/cluster/installation.ts";
import { type Block, overlay, ROOT, read, readManual, settingsOf } from "../support/manual.ts";

const PAGES = readManual();
/** test/unit/manual.test.ts gives these to their readers. */
const NOT_RESOURCES = ["values", "static-link"];
const POD = { apiVersion: "v1", spec: { containers: [{ name: "idle", image: "busybox" }] } };

const site = await Installation.start();
after(() => site.stop());
const { server } = site;
// It brings ServiceExport, and the default link.
await site.startOperator();
await eventually(() => server.kubectl(["get", "serviceexports"]));
await eventually(() => server.kubectl(["get", "aerolink/default"]));
await server.kubectl(["create", "namespace", "shop"]);

// Multus's own CRD takes any `config`, as text.
await server.kubectl(
  ["create", "--filename=-"],
  `apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: network-attachment-definitions.k8s.cni.cncf.io
  annotations: {api-approved.kubernetes.io: unapproved}
spec:
  group: k8s.cni.cncf.io
  scope: Namespaced
  names: {kind: NetworkAttachmentDefinition, plural: network-attachment-definitions}
  versions:
    - name: v1
      served: true
      storage: true
      schema:
        openAPIV3Schema:
          type: object
          properties: {spec: {type: object, properties: {config: {type: string}}}}`,
);
await eventually(() => server.kubectl(["get", "network-attachment-definitions"]));

/** Stores nothing. */
function offer({ partOf: kind, text }: Pick<Block, "partOf" | "text">): Promise<string> {
  const base = kind && {
    kind,
    metadata: { name: "fragment" },
    ...(kind === "Pod" ? POD : { apiVersion: API_VERSION }),
  };
  const items = parseAllDocuments(text).map((document) => {
    assert.deepEqual(document.errors, []);
    return JSON.stringify(overlay(base, document.toJS()));
  });
  return server.kubectl(["apply", "--dry-run=server", "--validate=strict", "--filename=-"], items.join("\n"));
}

/** `--help` has the program read its flags and stop. What can be tried with no effect is tried. */
async function rehearse([program, ...args]: readonly string[]): Promise<unknown> {
  if (program === "kubectl" && args[0] === "patch" && !args.includes("--local"))
    return server.kubectl([...args, "--dry-run=server", "--warnings-as-errors"]);
  const asking = [...(args.includes("--") ? args.slice(0, args.indexOf("--")) : args), "--help"];
  if (program === "kubectl") return server.kubectl(asking);
  await server.helm(asking);
  const chart = args.find((word) => word.startsWith("charts/"));
  if (!chart || args.some((word) => /^--set-/.test(word))) return;
  return server.helm(["template", join(ROOT, chart), ...settingsOf(args).map((it) => `--set=${it}`)]);
}

test("a wrong manifest, fragment or command line is noticed", async () => {
  await assert.rejects(offer({ partOf: "AeroLink", text: "spec: {mut: 1500}" }), /unknown field "spec.mut"/);
  await assert.rejects(offer({ partOf: "AeroPrefix", text: "spec: {cidr: 10.0.0.1/8}" }), /host bits/);
  await assert.rejects(offer({ partOf: "Pod", text: "metadata: {annotations: {a: 1}}" }), /string/);
  await assert.rejects(rehearse(["kubectl", "drain", "--gone"]), /unknown flag/);
  const patch = ["kubectl", "patch", "aerolink", "default", "--type=merge", "--patch"];
  await assert.rejects(rehearse([...patch, '{"spec":{"mut":1500}}']), /unknown field/);
  await assert.rejects(rehearse(["helm", "install", "--gone"]), /unknown flag/);
  await assert.rejects(
    rehearse(["helm", "install", "charts/aerolink", "--set", "logLevel=loud"]),
    /logLevel/,
  );
});

test("the API server takes every example", async (t) => {
  const paths = globSync("examples/**/*.yaml", { cwd: ROOT });
  assert.ok(paths.length > 0);
  for (const path of paths) await t.test(path, () => offer({ text: read(path) }));
});

test("the API server takes every manifest and fragment of the docs", async (t) => {
  for (const { path, blocks } of PAGES) {
    const manifests = blocks.filter((it) => it.language === "yaml" && !NOT_RESOURCES.includes(it.partOf));
    for (const [index, block] of manifests.entries())
      await t.test(`${path}, ${index + 1}`, () => offer(block));
  }
});

test("kubectl and Helm take the docs' command lines", async (t) => {
  const lines = PAGES.flatMap(({ commands }) => commands)
    .filter(
      ({ words: [program, verb], inProse }) =>
        !inProse && /^(kubectl|helm)$/.test(program) && verb !== "aero",
    )
    .map(({ words }) => [words.join(" "), words] as const);
  assert.ok(lines.length > 0);
  for (const [line, words] of new Map(lines)) await t.test(line, () => rehearse(words));
});
