/** The lab's own commands, in a lab of its own. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, globSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, test } from "node:test";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import { labImages } from "../../../lab/images/lab-images.ts";
import { Lab } from "../../../lab/lab.ts";
import { readProcesses } from "../../../lab/machine/proc.ts";
import { Sandbox } from "../../../lab/machine/sandbox.ts";
import { labName, statePath } from "../../../lab/state.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { attempt, run } from "../../../lab/support/run.ts";

process.env.AEROLINK_LAB = "commands";

const AEROCTL = join(PROJECT_DIR, "scripts/aeroctl");
const SMALLEST = ["up", "--nodes=1", "--no-install"];

const lab = (...args: string[]) => run([AEROCTL, "lab", ...args]);
const tryLab = (...args: string[]) => attempt([AEROCTL, "lab", ...args]);

/** What a lab must never change. */
async function machineState() {
  const sysctls = ["kernel.panic", "kernel.hostname", "vm.overcommit_memory", "net.ipv4.ip_forward"];
  return {
    links: await run(["ip", "-brief", "link"]),
    routes: await run(["ip", "-4", "route"]),
    sysctls: await run(["sysctl", ...sysctls]),
    mounts: readFileSync("/proc/self/mountinfo", "utf8"),
    folders: ["/etc/cni", "/opt/cni", "/var/lib/kubelet", "/var/lib/containerd", "/var/log/pods"].filter(
      existsSync,
    ),
  };
}

const pidNamespaceOf = (pid: number) => readlinkSync(`/proc/${pid}/ns/pid`);
const labNamespaces = () => Sandbox.all().flatMap((each) => (each.alive ? [pidNamespaceOf(each.pid)] : []));

async function assertNothingLeft(namespaces: string[]) {
  assert.notEqual(namespaces.length, 0);
  assert.deepEqual(
    readProcesses(pidNamespaceOf).filter((each) => namespaces.includes(each)),
    [],
  );
  assert.deepEqual(globSync(`/sys/fs/cgroup/{,*/}${labName()}`), []);
  assert.equal(existsSync(statePath()), false);
  assert.deepEqual(await machineState(), untouched);
}

/** Starts aeroctl, and returns once it has printed `sign`. */
async function startLabUntil(sign: string, ...args: string[]) {
  const child = spawn(AEROCTL, ["lab", ...args], { stdio: ["ignore", "ignore", "pipe"] });
  const exit = once(child, "exit");
  const seen = new Promise((resolve) => {
    createInterface(child.stderr).on("line", (line) => line.includes(sign) && resolve(true));
  });
  assert.equal(await Promise.race([seen, exit]), true, `aeroctl ended before it printed "${sign}"`);
  return { child, exit };
}

await lab("down");
after(() => lab("down"));
const untouched = await machineState();

test("bad options, and commands with no lab, give one clear line", async () => {
  for (const [args, message] of [
    [["up", "--nodes=0"], /--nodes must be a whole number from 1 to 50/],
    [["up", "--hosts=many"], /--hosts.*whole number/],
    [["up", "--underlay-family=ipx"], /ipv4, ipv6, dual/],
    [["env"], /No lab is running/],
    [["exec", "c1-n1", "--", "true"], /No lab is running/],
  ] as const) {
    const { code, stderr } = await tryLab(...args);
    assert.equal(code, 1);
    assert.match(stderr, message);
    assert.equal(stderr.trimEnd().split("\n").length, 1);
  }
});

test("a lab of two clusters and a host", async (t) => {
  await lab(
    ...["up", "--clusters=2", "--nodes=1", "--hosts=1", "--underlays=2", "--underlay-mtu=1400"],
    ...["--underlay-family=ipv6", "--proxy-mode=nftables", "--no-install"],
  );
  const namespaces = labNamespaces();

  await t.test("leaves the machine as it was", async () => {
    assert.deepEqual(await machineState(), untouched);
  });

  await t.test("refuses a second up", async () => {
    const { code, stderr } = await tryLab(...SMALLEST);
    assert.equal(code, 1);
    assert.match(stderr, /already running/);
  });

  await t.test("env gives each cluster's kubectl, and helm, aeroctl and the plugin", async () => {
    for (const name of ["c1", "c2"]) {
      const names = ["kubectl", "helm", "aeroctl", "kubectl-aero", "kubectl_complete-aero"];
      const script = `${await lab("env", name)}command -v ${names.join(" ")} && kubectl get nodes -o name`;
      const programs = names.map((each) => statePath("bin", each));
      assert.equal(await run(["bash", "-c", script]), `${programs.join("\n")}\nnode/${name}-n1\n`);
    }
    assert.match((await tryLab("env", "c3")).stderr, /no cluster named "c3"; it has c1, c2/);
  });

  await t.test("exec passes arguments, input, the folder and the exit code", async () => {
    const script = 'echo "$(uname -n) $PWD $1 $(cat)"; exit 7';
    const command = [AEROCTL, "lab", "exec", "h1", "--", "sh", "-c", script, "sh", "--a $b"];
    const outcome = await attempt(command, { input: "in", cwd: "/usr" });
    assert.deepEqual(outcome, { code: 7, stdout: "h1 /usr --a $b in\n", stderr: "" });
  });

  await t.test("exec passes signals on", async () => {
    const script = "trap 'exit 9' TERM; echo waiting >&2; sleep 20 & wait";
    const { child, exit } = await startLabUntil("waiting", "exec", "h1", "--", "sh", "-c", script);
    child.kill("SIGTERM");
    assert.deepEqual(await exit, [9, null]);
  });

  await t.test("each underlay joins all hosts, in its family and at its MTU", async () => {
    for (const [index, device] of ["eth0", "eth1"].entries()) {
      const ping = (size: number) =>
        tryLab("exec", "h1", "--", "ping", "-c1", "-W5", "-Mdo", `-s${size}`, `fd00:198:18:${index}::51`);
      assert.equal((await ping(1400 - 48)).code, 0);
      assert.notEqual((await ping(1400 - 47)).code, 0);
      assert.equal(await lab("exec", "c2-n1", "--", "ip", "-4", "address", "show", device), "");
    }
  });

  await t.test("a node's files are its own", async () => {
    await lab("exec", "c1-n1", "--", "touch", "/etc/cni/net.d/mark", "/etc/mark", "/run/mark");
    assert.equal(await lab("exec", "c2-n1", "--", "find", "/etc", "/run", "-name", "mark"), "");
  });

  await t.test("image loads an archive on every node", async () => {
    const ctr = (node: string, ...args: string[]) =>
      lab("exec", node, "--", "ctr", "-n", "k8s.io", "images", ...args);
    const [tools] = await labImages();
    const name = `${tools.repository}:${tools.tag}`;
    for (const node of ["c1-n1", "c2-n1"]) await ctr(node, "remove", name);
    await lab("image", tools.archive);
    for (const node of ["c1-n1", "c2-n1"]) assert.ok((await ctr(node, "list", "-q")).includes(name));
    assert.match((await tryLab("image", "/no/such.tar")).stderr, /no image archive at \/no\/such.tar/);
  });

  await t.test("logs shows a daemon's log", async () => {
    assert.match(await lab("logs", "c1-n1", "kube-proxy"), /nftables/);
    assert.match((await tryLab("logs", "c1-n1", "sshd")).stderr, /runs no "sshd"; it runs .*kubelet/);
  });

  await t.test("pods, kubectl and the API's Service work with the uplink down", async () => {
    const workspace = await Workspace.create(Lab.open().cluster(), "uplink");
    const [pod] = await workspace.startPods([{ name: "tools", node: "c1-n1", hostNetwork: true }]);
    await lab("exec", "c1-n1", "--", "ip", "link", "set", "eth0", "down");
    assert.equal(await pod.exec(["curl", "-sS", "-m20", "--insecure", "https://10.96.0.1/livez"]), "ok");
  });

  await t.test("down leaves nothing", async () => {
    await lab("down");
    await assertNothingLeft(namespaces);
  });
});

test("an interrupted up leaves nothing", async () => {
  const { child, exit } = await startLabUntil("Starting Kubernetes", ...SMALLEST);
  const namespaces = labNamespaces();
  assert.match((await tryLab("down")).stderr, /Another command is starting or removing the lab/);
  child.kill("SIGINT");
  assert.deepEqual(await exit, [130, null]);
  await assertNothingLeft(namespaces);
});

test("up removes what a killed up left", async () => {
  const { child, exit } = await startLabUntil("etcd, API server", ...SMALLEST);
  child.kill("SIGKILL");
  await exit;
  const stale = Sandbox.all().map((each) => each.pid);

  const { code, stderr } = await tryLab(...SMALLEST, "--ip-family=ipv6");
  assert.equal(code, 0, stderr);
  assert.match(stderr, /earlier lab left behind/);
  assert.deepEqual(
    stale.filter((pid) => existsSync(`/proc/${pid}/ns/net`)),
    [],
  );
  const address = await Lab.open()
    .cluster()
    .kubectl(["get", "service/kubernetes", "-ojsonpath={.spec.clusterIP}"]);
  assert.equal(address, "fd00:10:96::1");

  const namespaces = labNamespaces();
  await lab("down");
  await assertNothingLeft(namespaces);
});
