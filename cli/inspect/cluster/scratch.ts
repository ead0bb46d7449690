/** `doctor` and `connectivity` start temporary pods and other objects, which are removed however the command ends. */
import { randomBytes } from "node:crypto";
import type { Command } from "commander";
import { NAMESPACES, PODS, type Pod, SERVICE_ACCOUNTS } from "../../../api/kinds.ts";
import { GROUP, LABELS } from "../../../api/names.ts";
import type { ApiObject, Kind, Ref } from "../../../api/object.ts";
import { isNotFound } from "../../../kube/client/errors.ts";
import { messageOf } from "../../../process/errors.ts";
import { interruption, uninterrupted } from "../../../process/interrupt.ts";
import { waitFor } from "../../../process/wait.ts";
import { count, duration } from "../../options.ts";
import { remark } from "../../output.ts";
import {
  componentOf,
  type InspectOptions,
  type Installation,
  inspectCommand,
  isRunning,
} from "./installation.ts";

export interface ScratchOptions extends InspectOptions {
  readonly image?: string;
  readonly imagePullSecret?: string;
  readonly maxNodes: number;
  /** In seconds. */
  readonly timeout: number;
}

export interface PodPlan {
  readonly name: string;
  readonly node: string;
  readonly listen: { readonly udp?: readonly number[]; readonly tcp?: readonly number[] };
  readonly hostNetwork?: boolean;
  readonly labels?: Readonly<Record<string, string>>;
  readonly annotations?: Readonly<Record<string, string>>;
  /** Makes it privileged, with that folder of the node where the agent has it. */
  readonly cniConfDir?: string;
}

export const RUN_LABEL = `${GROUP}/run`;
/** Should the command be killed, its pods end by themselves. */
const LIFETIME_SECONDS = 1_800;
const POLL = { intervalMs: 300 } as const;
const HOPELESS = /^(ErrImageNeverPull|ImagePullBackOff|InvalidImageName|CreateContainerConfigError)$/;

export function scratchCommand(name: string, maxNodes: number): Command {
  return inspectCommand(name, "where to start its pods (default: one of its own)")
    .argument("[node...]", "only these nodes")
    .option("--image <image>", "Aerolink's image, for the pods that it starts (default: the installed one)")
    .option("--image-pull-secret <name>", "a Secret of the namespace, for that image")
    .addOption(count("--max-nodes <n>", "the most nodes to take, if none is named", maxNodes))
    .addOption(duration("--timeout <duration>", "how long those pods may take to start", "2m", "20m"));
}

/** A scratch area records each object that it creates, and deletes them all when it is disposed of. */
export class Scratch implements AsyncDisposable {
  readonly id = randomBytes(3).toString("hex");
  readonly namespace: string;
  readonly #installation: Installation;
  readonly #purpose: string;
  readonly #options: ScratchOptions;
  readonly #source: { image: string; imagePullPolicy?: string; secrets: { name?: string }[] };
  readonly #made: (readonly [Kind, Ref])[] = [];

  /** In the namespace of `-n`, or else one of its own. If the image needs Aerolink's pull secrets, in Aerolink's. */
  static async open(installation: Installation, purpose: string, options: ScratchOptions): Promise<Scratch> {
    const scratch = new Scratch(installation, purpose, options);
    await using onFailure = new AsyncDisposableStack();
    await onFailure.use(scratch).#enter();
    onFailure.move();
    return scratch;
  }

  private constructor(installation: Installation, purpose: string, options: ScratchOptions) {
    const { spec } = installation.pods.find((pod) => componentOf(pod) === "agent") ?? {};
    const { image, imagePullPolicy } = options.image
      ? { image: options.image, imagePullPolicy: "IfNotPresent" }
      : (spec?.containers[0] ?? {});
    if (!image) throw new Error("Aerolink is not installed, so name its image with --image");
    const inherited = options.namespace || options.image ? [] : (spec?.imagePullSecrets ?? []);
    const secrets = options.imagePullSecret ? [{ name: options.imagePullSecret }] : inherited;
    const usual = secrets.length > 0 ? installation.systemNamespace : this.#name(purpose);
    this.namespace = options.namespace ?? usual;
    this.#installation = installation;
    this.#purpose = purpose;
    this.#options = options;
    this.#source = { image, imagePullPolicy, secrets };
  }

  /** The object's name starts with the command's name and the ID of this run. */
  async create<T extends ApiObject>(
    kind: Kind<T>,
    name: string,
    rest: object,
    further: Partial<PodPlan> = {},
  ): Promise<T> {
    const labels = { [LABELS.managedBy]: "aeroctl", [RUN_LABEL]: this.id, ...further.labels };
    const where =
      kind.kind === NAMESPACES.kind
        ? { name }
        : { name: `${this.#name(this.#purpose)}-${name}`, namespace: this.namespace };
    // First, since a request that is cut short may have been carried out.
    this.#made.push([kind, where]);
    const metadata = { ...where, labels, annotations: further.annotations };
    return this.#installation.api.create<ApiObject>(kind, { metadata, ...rest }) as Promise<T>;
  }

  /** Returns the pods once each is running or cannot start, or the time is up. */
  async startPods(plans: readonly PodPlan[]): Promise<Pod[]> {
    let pods: Pod[] = [];
    for (const plan of plans)
      pods.push(await this.create(PODS, plan.name, { spec: this.#specOf(plan) }, plan));
    const isSettled = (pod: Pod): boolean =>
      (isRunning(pod) && pod.status?.podIP !== undefined) ||
      pod.status?.phase === "Failed" ||
      HOPELESS.test(waitingOf(pod)?.reason ?? "");
    const check = async (): Promise<boolean> => {
      const present = await this.#listPods();
      pods = pods.map((pod) => present.find(({ metadata }) => metadata.uid === pod.metadata.uid) ?? pod);
      return pods.every(isSettled);
    };
    await waitFor("the pods", check, { ...POLL, timeoutMs: this.#options.timeout * 1000 }).catch(() =>
      interruption()?.throwIfAborted(),
    );
    return pods;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return uninterrupted(async () => {
      const made = this.#made.splice(0).reverse();
      try {
        for (const [kind, ref] of made) await this.#installation.api.delete(kind, ref);
        if (made.some(([kind]) => kind.kind === PODS.kind))
          await waitFor("its pods to go", async () => (await this.#listPods()).length === 0, POLL);
      } catch (error) {
        // A refusal to create one thing is also one to delete it, and then nothing is left.
        if (made.length > 1)
          remark(`Some of what has the label ${RUN_LABEL}=${this.id} may be left: ${messageOf(error)}`);
      }
    });
  }

  async #enter(): Promise<void> {
    const { api } = this.#installation;
    const { namespace } = this;
    if (namespace !== this.#name(this.#purpose)) {
      const found = await api.get(NAMESPACES, namespace).catch((error: unknown) => !isNotFound(error));
      if (!found) throw new Error(`the cluster has no namespace ${JSON.stringify(namespace)}`);
      return;
    }
    await this.create(
      NAMESPACES,
      namespace,
      {},
      { labels: { "pod-security.kubernetes.io/enforce": "privileged" } },
    );
    // Until then, pods are refused.
    await waitFor(
      "the namespace's service account",
      () => api.get(SERVICE_ACCOUNTS, { namespace, name: "default" }),
      POLL,
    );
  }

  #name(purpose: string): string {
    return `aerolink-${purpose}-${this.id}`;
  }

  #listPods(): Promise<Pod[]> {
    return this.#installation.api.list(PODS, {
      namespace: this.namespace,
      labelSelector: `${RUN_LABEL}=${this.id}`,
    });
  }

  #specOf({ node, listen, hostNetwork, cniConfDir }: PodPlan): Pod["spec"] {
    const { image, imagePullPolicy, secrets } = this.#source;
    const restricted = {
      runAsNonRoot: true,
      runAsUser: 65_532,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ["ALL"] },
      seccompProfile: { type: "RuntimeDefault" },
    };
    return {
      nodeName: node,
      hostNetwork,
      restartPolicy: "Never",
      activeDeadlineSeconds: LIFETIME_SECONDS,
      terminationGracePeriodSeconds: 1,
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      tolerations: [{ operator: "Exists" }],
      imagePullSecrets: secrets,
      containers: [
        {
          name: "probe",
          image,
          imagePullPolicy,
          command: ["aerolink", "tool", "listen", JSON.stringify(listen)],
          resources: { requests: { memory: "32Mi" } },
          securityContext: {
            readOnlyRootFilesystem: true,
            ...(cniConfDir ? { privileged: true } : restricted),
          },
          volumeMounts: cniConfDir ? [{ name: "cni", mountPath: "/host/cni/net.d", readOnly: true }] : [],
        },
      ],
      volumes: cniConfDir ? [{ name: "cni", hostPath: { path: cniConfDir, type: "DirectoryOrCreate" } }] : [],
    };
  }
}

/** Nothing if it runs. */
export function whyNotStarted(pod: Pod): string | undefined {
  if (isRunning(pod)) return undefined;
  const { reason = pod.status?.reason ?? pod.status?.phase, message = pod.status?.message } =
    waitingOf(pod) ?? {};
  return `pod ${pod.metadata.name} did not start: ${[reason, message].filter(Boolean).join(": ")}`;
}

function waitingOf({ status }: Pod): { reason?: string; message?: string } | undefined {
  return status?.containerStatuses?.[0]?.state?.waiting;
}
