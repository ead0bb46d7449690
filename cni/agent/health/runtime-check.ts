/**
 * The RuntimeCheck notices a container runtime that reads our configuration but looks for plugins in another
 * folder, as Debian's containerd does. The node is then Ready, and only the Events of the pods that it cannot start
 * show the fault.
 */
import type { Event } from "../../../api/kinds.ts";

/** libcni's words, for the programs that the agent installs. */
const NOT_FOUND = /failed to find plugin "(?:aerolink|loopback|portmap)" in path \[([^\]]*)\]/;

export class RuntimeCheck {
  readonly #sandboxFailures: () => Promise<Event[]>;
  /** Since when the CNI files have been in place. Earlier failures say nothing about the runtime. */
  #installedAt: number | undefined;
  #hasCalled = false;
  #fault: string | undefined;

  constructor(sandboxFailures: () => Promise<Event[]>) {
    this.#sandboxFailures = sandboxFailures;
  }

  get fault(): string | undefined {
    return this.#hasCalled ? undefined : this.#fault;
  }

  /** The runtime has found the plugin, so nothing more is read from the API server. */
  noteCall(): void {
    this.#hasCalled = true;
  }

  async check(isInstalled: boolean, now = Date.now()): Promise<void> {
    this.#installedAt = isInstalled ? (this.#installedAt ?? now) : undefined;
    const since = this.#installedAt;
    if (since === undefined || this.#hasCalled || this.#fault) return;
    for (const { message = "", lastTimestamp = "" } of await this.#sandboxFailures()) {
      const [, folder] = NOT_FOUND.exec(message) ?? [];
      if (folder !== undefined && Date.parse(lastTimestamp) > since)
        this.#fault = `the container runtime looks for CNI plugins in ${folder}: set the chart's agent.cniBinDir to that folder`;
    }
  }
}
