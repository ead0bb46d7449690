/** What `npm pack` and an install from a git URL give. test/lab/own/demo.test.ts runs the demo from one. */
import assert from "node:assert/strict";
import { cpSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import { test } from "node:test";
import { productTag } from "../../lab/images/product.ts";
import { labPrograms } from "../../lab/programs.ts";
import { PROJECT_DIR } from "../../lab/support/cache.ts";
import { attempt, run } from "../../lab/support/run.ts";
import manifest from "../../package.json" with { type: "json" };
import { install, pack, temporaryFolder } from "../support/package.ts";

const work = temporaryFolder();
const tarball = await pack(work);

/** The machine's own Node.js may be too old for the sources, so here it is of no use at all. */
const machine = join(work, "machine");
mkdirSync(machine);
writeFileSync(join(machine, "node"), "#!/bin/sh\nexit 1\n", { mode: 0o755 });
cpSync(join(await labPrograms(["kubectl"]), "kubectl"), join(machine, "kubectl"));

/** With no root, no network, no home, and no right to write to the package. */
function asNobody(bin: string, ...command: string[]) {
  const path = [machine, bin, "/usr/bin", "/bin"].join(delimiter);
  const nobody = ["unshare", "--net", "--setgid=65534", "--setuid=65534"];
  return attempt([...nobody, "env", "-i", `PATH=${path}`, "HOME=/nonexistent", ...command], { cwd: "/" });
}

const packageOf = (bin: string) => dirname(dirname(realpathSync(join(bin, "aeroctl"))));

/** The checkout as it is now, committed or not. */
async function gitUrl() {
  const repository = join(work, "repository");
  const filter = (path: string) => ![".git", "node_modules"].includes(basename(path));
  cpSync(PROJECT_DIR, repository, { recursive: true, filter });
  const git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.com"];
  for (const args of [["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]]) {
    await run([...git, ...args]);
  }
  return `git+file://${encodeURI(repository)}`;
}

test("the tarball has the licence, and no tests or build products", async () => {
  const paths = (await run(["tar", "--list", `--file=${tarball}`])).split("\n");
  assert.ok(paths.includes("package/LICENSE"));
  assert.deepEqual(
    paths.filter((path) => /^package\/(test|dist|node_modules)\//.test(path)),
    [],
  );
});

for (const [title, installed] of Object.entries({
  "the tarball, in a project": () => install.locally(tarball, join(work, "project")),
  // This ends in a dangling link if package.json has a `build` script that is not empty.
  "a git URL, globally": async () => install.globally(await gitUrl(), join(work, "prefix")),
})) {
  test(`an install of ${title}`, async (t) => {
    const bin = await installed();
    const root = packageOf(bin);

    await t.test("runs for anyone", async () => {
      const outcome = await asNobody(bin, "aeroctl", "--version");
      assert.deepEqual(outcome, { code: 0, stdout: `${manifest.version}\n`, stderr: "" });
    });

    await t.test("is a plugin of kubectl, with completion", async () => {
      const { code, stderr } = await asNobody(bin, "kubectl", "aero", "status");
      assert.equal(code, 1);
      assert.match(stderr, /^kubectl aero: no kubeconfig .*\n$/);
      assert.match((await asNobody(bin, "kubectl", "__complete", "aero", "stat")).stdout, /^status\b/);
    });

    await t.test("finds its demos, and says that they need root", async () => {
      assert.match((await asNobody(bin, "aeroctl", "demo", "other")).stderr, /\n {2}basics: /);
      assert.match((await asNobody(bin, "aeroctl", "demo")).stderr, /^aeroctl: The lab needs root.*\n$/);
    });

    await t.test("holds the same image sources as the checkout", async () => {
      const script = `import(process.argv[1]).then((it) => console.log(it.productTag()))`;
      const node = [join(root, "scripts/node"), "--eval", script, join(root, "lab/images/product.ts")];
      assert.deepEqual(await asNobody(bin, ...node), { code: 0, stdout: `${productTag()}\n`, stderr: "" });
    });
  });
}

test("a package without its own Node.js takes the machine's, if that is new enough", async () => {
  const folder = temporaryFolder();
  await run(["tar", "--extract", `--file=${tarball}`, `--directory=${folder}`]);
  const scripts = join(folder, "package/scripts");
  const refused = await asNobody(scripts, "aeroctl", "--version");
  assert.equal(refused.code, 1);
  assert.match(refused.stderr, /^aeroctl: Node.js 24 or later must be on the PATH.*\n$/);

  symlinkSync(process.execPath, join(folder, "node"));
  const env = { PATH: [folder, process.env.PATH].join(delimiter) };
  assert.equal(
    await run([join(scripts, "node"), "--print", "process.execPath"], { env }),
    `${process.execPath}\n`,
  );
});
