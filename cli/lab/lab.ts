/** `aeroctl lab` starts, enters and removes the lab: real Kubernetes clusters in network namespaces. */
import { delimiter, resolve } from "node:path";
import { Command, Option } from "commander";
import { installDns } from "../../lab/dns.ts";
import { installAerolink, loadProductImage, referenceOf } from "../../lab/install.ts";
import { NEWEST_RELEASE, RELEASES } from "../../lab/kubernetes/releases.ts";
import { Lab } from "../../lab/lab.ts";
import { buildLab, labDown, labUp } from "../../lab/lifecycle.ts";
import { statePath } from "../../lab/state.ts";
import { step } from "../../lab/support/progress.ts";
import { runAttached, SEARCH_PATH } from "../../lab/support/run.ts";
import {
  DEBIAN_KERNELS,
  DEFAULT_OPTIONS,
  FAMILY_CHOICES,
  type LabOptions,
  PROTOCOLS,
  PROXY_MODES,
  SITES,
} from "../../lab/topology.ts";
import { choice, count, counts, userFolder, words } from "../options.ts";

/** It names the lab's own link to aeroctl, which is there however this one was installed. */
export function howToExplore(): string {
  return `The lab is running. To use it, and to remove it:
  eval "$(${statePath("bin", "aeroctl")} lab env)"
  kubectl get nodes,aero
  aeroctl lab down`;
}

export function labCommand(): Command {
  const lab = new Command("lab")
    .description("run real Kubernetes clusters in network namespaces (needs root)")
    .enablePositionalOptions();

  lab
    .command("up")
    .description("start the lab, install Aerolink and cluster DNS, and wait until they are ready")
    .addOption(count("--clusters <n>", "clusters: c1, c2…", DEFAULT_OPTIONS.clusters))
    .addOption(
      counts(
        "--nodes <n>",
        "nodes in each cluster, or a list such as 3,1: c1-n1, c1-n2…",
        DEFAULT_OPTIONS.nodes,
      ),
    )
    .addOption(count("--hosts <n>", "hosts outside any cluster: h1, h2…", DEFAULT_OPTIONS.hosts))
    .addOption(
      new Option("--nat <node,…>", "nodes and hosts to put behind a NAT each")
        .default(DEFAULT_OPTIONS.nat, "none")
        .argParser((text) => words(text)),
    )
    .addOption(count("--underlays <n>", "networks between them: eth0, eth1…", DEFAULT_OPTIONS.underlays))
    .addOption(
      choice(
        "--underlay-family <family>",
        "of the underlays",
        FAMILY_CHOICES,
        DEFAULT_OPTIONS.underlayFamily,
      ),
    )
    .addOption(count("--underlay-mtu <n>", "MTU of the underlays", DEFAULT_OPTIONS.underlayMtu))
    .addOption(
      choice("--ip-family <family>", "of Services and pods", FAMILY_CHOICES, DEFAULT_OPTIONS.ipFamily),
    )
    .addOption(choice("--proxy-mode <mode>", "of kube-proxy", PROXY_MODES, DEFAULT_OPTIONS.proxyMode))
    .addOption(choice("--protocol <protocol>", "of the default link", PROTOCOLS, DEFAULT_OPTIONS.protocol))
    .addOption(
      new Option("--kubernetes <release>", "the release that the clusters run")
        .choices(RELEASES)
        .default(DEFAULT_OPTIONS.kubernetes, `1.34 with micromamba on the PATH, else ${NEWEST_RELEASE}`),
    )
    .addOption(
      new Option(
        "--debian-node <kernel>",
        "add c1-debian, a Debian machine under QEMU that kubeadm joins, on this version of Linux",
      ).choices(DEBIAN_KERNELS),
    )
    .addOption(
      new Option("--debian-cmdline <parameters>", "more for its kernel's command line").default(
        DEFAULT_OPTIONS.debianCmdline,
        "none",
      ),
    )
    .addOption(
      new Option(
        "--sites",
        "the lab of test/lab/sites: three clusters, two underlays, NATs and hosts",
      ).implies(SITES),
    )
    .option("--no-install", "leave the clusters without a pod network or DNS")
    .action(async ({ install, sites: _, ...options }: LabOptions & { install: boolean; sites?: boolean }) => {
      await labUp(options, { install, dns: true });
      console.error(`\n${howToExplore()}`);
    });

  lab
    .command("build")
    .description("build the programs and images that `up` needs, and start nothing")
    .action(async () => void (await buildLab({ install: true, dns: true })));

  lab
    .command("env")
    .description("print shell exports for kubectl, helm and aeroctl")
    .argument("[cluster]", "the cluster that KUBECONFIG names", "c1")
    .action((name: string) => {
      const { kubeconfig } = Lab.open().cluster(name);
      // The lab's paths hold no character that a shell would act on.
      console.log(`export PATH="${statePath("bin")}:$PATH"\nexport KUBECONFIG="${kubeconfig}"`);
      if (process.env.AEROLINK_LAB) console.log(`export AEROLINK_LAB=${process.env.AEROLINK_LAB}`);
    });

  lab
    .command("exec")
    .description("run a command on a node or host")
    .usage("<node> -- <command...>")
    .argument("<node>")
    .argument("<command...>")
    .action(execute);

  lab
    .command("image")
    .description("load an OCI or Docker image archive on every node")
    .argument("[file]", "without one: build and load Aerolink's image, and print its name")
    .action(async (file: string | undefined) => {
      const running = Lab.open();
      if (file === undefined) console.log(referenceOf(await loadProductImage(running)));
      else await step(`Loading ${file}`, () => running.loadImage(resolve(userFolder(), file)));
    });

  lab
    .command("install")
    .description("build Aerolink's image from this checkout, and install or upgrade the chart")
    .option("--set <key=value...>", "chart values")
    .action(async ({ set }: { set?: string[] }) => {
      const running = Lab.open();
      await installAerolink(running, await loadProductImage(running), set);
      await installDns(running);
    });

  lab
    .command("logs")
    .description("print the log of a node's daemon")
    .argument("<node>")
    .argument("[daemon]", "such as kubelet; without one: list them")
    .option("-f, --follow", "go on printing what is added")
    .action(printLog);

  lab
    .command("down")
    .description("remove the lab")
    .action(async () => {
      if (!(await labDown())) console.error("No lab is running");
    });

  return lab;
}

async function execute(name: string, command: string[]): Promise<void> {
  const lab = Lab.open();
  if (name === lab.debianNode?.name) {
    process.exitCode = await runAttached(lab.debianNode.inNetwork(command));
    return;
  }
  const cluster = lab.clusters.find(({ nodes }) => nodes.includes(name)) ?? lab.cluster();
  process.exitCode = await runAttached(lab.host(name).enterAttached(command, userFolder()), {
    PATH: [statePath("bin"), SEARCH_PATH, statePath("programs")].join(delimiter),
    KUBECONFIG: cluster.insideKubeconfig,
  });
}

async function printLog(
  node: string,
  daemon: string | undefined,
  options: { follow?: boolean },
): Promise<void> {
  const logs = Lab.open().logs(node);
  const daemons = [...logs.keys()];
  if (daemon === undefined) return console.log(daemons.join("\n"));
  const path = logs.get(daemon);
  if (!path)
    throw new Error(`${node} runs no ${JSON.stringify(daemon)}; it runs ${daemons.join(", ") || "nothing"}`);
  process.exitCode = await runAttached(["tail", "--lines=+1", ...(options.follow ? ["--follow"] : []), path]);
}
