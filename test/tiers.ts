/** A tier is a group of test files that need the same set-up. The tiers run in the order of this table. */
import { NEWEST_RELEASE, OLDEST_RELEASE } from "../lab/kubernetes/releases.ts";
import { DEFAULT_OPTIONS, type LabOptions, SITES } from "../lab/topology.ts";

export interface Tier {
  readonly name: string;
  /** Its files are those in this folder that no later tier's folder holds. */
  readonly folder?: string;
  /** Files of other tiers that it runs again, in its own lab. */
  readonly repeats?: readonly string[];
  /** What must be there before its files run. The options of a lab mean one lab, which the files share. */
  readonly needs: "nothing" | "programs" | "images" | Partial<LabOptions>;
  /** The files that only `npm test -- all` runs. */
  readonly slow?: RegExp;
}

const ALL = /./;
const STANDARD_LAB = { nodes: DEFAULT_OPTIONS.nodes, hosts: 1, nat: [] };

const inLab = (...names: string[]): string[] => names.map((name) => `test/lab/${name}.test.ts`);

export const TIERS: readonly Tier[] = [
  { name: "unit", folder: "test/unit", needs: "nothing" },
  { name: "integration", folder: "test/integration", needs: "programs" },
  { name: "lab", folder: "test/lab", needs: STANDARD_LAB, slow: /\/slow\// },
  {
    name: "omni",
    folder: "test/lab/omni",
    repeats: inLab(
      "link/packets",
      "link/paths",
      "networking/services",
      "networking/policy",
      "pods/claims",
      "link/multicast",
    ),
    needs: { ...STANDARD_LAB, protocol: "omni" },
    // All that it repeats.
    slow: /^(?!test\/lab\/omni\/)/,
  },
  { name: "sites", folder: "test/lab/sites", needs: SITES, slow: /\/slow\// },
  {
    name: "omni-sites",
    folder: "test/lab/sites/omni",
    repeats: inLab("sites/peering", "sites/encrypted-peering", "sites/mobility"),
    needs: { ...SITES, protocol: "omni" },
    slow: ALL,
  },
  {
    name: "oldest",
    repeats: inLab(
      "link/packets",
      "networking/services",
      "networking/policy",
      "pods/claims",
      "operations/restarts",
      "link/trust",
    ),
    needs: { ...STANDARD_LAB, kubernetes: OLDEST_RELEASE },
    slow: ALL,
  },
  {
    name: "newest",
    folder: "test/lab/newest",
    needs: { ...STANDARD_LAB, kubernetes: NEWEST_RELEASE },
    slow: ALL,
  },
  { name: "own", folder: "test/lab/own", needs: "images", slow: ALL },
  { name: "chaos", folder: "test/chaos", needs: "images", slow: ALL },
];

export function tierOf(file: string): Tier | undefined {
  return TIERS.findLast(({ folder }) => folder !== undefined && file.startsWith(`${folder}/`));
}

/**
 * The order in which files take their turns in a shared lab: by path, as if the four folders that only group
 * the `lab` tier by topic were not there. So regrouping does not change which file follows which.
 */
export function inRunningOrder(files: readonly string[]): string[] {
  const key = (file: string): string =>
    file.replace(/^test\/lab\/(link|networking|operations|pods)\//, "test/lab/");
  return files.toSorted((a, b) => (key(a) < key(b) ? -1 : 1));
}
