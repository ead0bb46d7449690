import { closeSync, openSync, readSync, writeSync } from "node:fs";
import { native } from "../../../../link/datapath/native.ts";
import type { Tables } from "../../../../link/datapath/netlink/diff.ts";
import { Netlink, type Route } from "../../../../link/datapath/netlink/index.ts";
import { NetlinkError } from "../../../../link/datapath/netlink/socket.ts";
import { sysctlFile } from "../../../../link/datapath/sysctl.ts";
import { attemptAll } from "../../../../process/attempts.ts";
import { type Plan, ROUTE_PROTOCOL } from "./plan.ts";

const MAX_SYSCTL_BYTES = 32;

/**
 * A Kernel reads and changes the addresses, neighbors, routes and sysctls of one network namespace: the node's or a
 * pod's.
 */
export class Kernel implements Disposable {
  readonly netlink: Netlink;
  readonly #netnsFd: number | undefined;

  /** The caller keeps `netnsFd` open meanwhile. Unset: the agent's own namespace. */
  constructor(netnsFd?: number) {
    this.netlink = Netlink.open(netnsFd);
    this.#netnsFd = netnsFd;
  }

  [Symbol.dispose](): void {
    this.netlink.close();
  }

  tables(): Tables {
    return {
      addresses: this.netlink.listAddresses(),
      neighbors: this.netlink.listNeighbors(),
      routes: this.netlink.listRoutes(ROUTE_PROTOCOL),
    };
  }

  /** Adds as many as it can. Their interfaces must be up. */
  add({ addresses, neighbors, routes }: Tables): void {
    attemptAll([
      ...addresses.map((address) => () => this.netlink.replaceAddress(address)),
      ...neighbors.map((neighbor) => () => this.netlink.replaceNeighbor(neighbor)),
      ...routes.map((route) => () => this.#addRoute(route)),
    ]);
  }

  /** Returns how many had another value. */
  setSysctls(sysctls: Plan["sysctls"]): number {
    const changes = sysctls.filter(([path, value]) => (this.sysctl(path) ?? value) !== value);
    for (const [path, value] of changes) this.#withSysctl(path, (fd) => writeSync(fd, value));
    return changes.length;
  }

  /** Nothing if there is no such setting: the interface has just gone, or the kernel lacks IPv6. */
  sysctl(path: string): string | undefined {
    const bytes = Buffer.allocUnsafe(MAX_SYSCTL_BYTES);
    return this.#withSysctl(path, (fd) => bytes.toString("latin1", 0, readSync(fd, bytes)).trim());
  }

  #withSysctl<T>(path: string, use: (fd: number) => T): T | undefined {
    const file = sysctlFile(path);
    let fd: number | undefined;
    try {
      fd = this.#netnsFd === undefined ? openSync(file, "r+") : native.openInNetns(this.#netnsFd, file);
      return use(fd);
    } catch (cause) {
      const { code } = cause as NodeJS.ErrnoException;
      if (code === "ENOENT") return undefined;
      throw new Error(`cannot use ${file}: ${code}`, { cause });
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }

  #addRoute(route: Route): void {
    try {
      this.netlink.replaceRoute(route);
    } catch (error) {
      // The node's address is not on its device just now. The route matters more, and gets it at a repair.
      const noSource = error instanceof NetlinkError && error.code === "EINVAL" && route.source !== undefined;
      if (!noSource) throw error;
      this.netlink.replaceRoute({ ...route, source: undefined });
    }
  }
}
