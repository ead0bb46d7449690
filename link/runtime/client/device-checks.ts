import { watchDevices } from "../../datapath/netlink/changes.ts";

/** The rounds of maintenance in which every device is checked once. */
export const CHECK_ROUNDS = 3;

/** `some`: the links' and underlays' devices, and a share of the pods'. */
export type Extent = "none" | "some" | "all";

/**
 * `DeviceChecks` says how much each round of a Client's maintenance checks. rtnetlink announces changes to devices,
 * qdiscs and filters, and each round checks for a while after one. Otherwise one round in three finds what nothing
 * announces, such as a changed sysctl or a Server's new entry in the maps.
 */
export class DeviceChecks {
  readonly stop: () => void;
  #eagerRounds = CHECK_ROUNDS;
  #round = 0;

  constructor() {
    this.stop = watchDevices(() => {
      this.#eagerRounds = CHECK_ROUNDS;
    });
  }

  /** A round that is not routine follows a change of settings or of the underlay. */
  next(isRoutine: boolean): Extent {
    if (!isRoutine) this.#eagerRounds = CHECK_ROUNDS;
    if (this.#eagerRounds === 0) return ++this.#round % CHECK_ROUNDS === 0 ? "all" : "none";
    this.#eagerRounds--;
    return "some";
  }
}
