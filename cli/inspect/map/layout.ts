/** The layout puts clusters side by side, and in each the Relays above the Servers above the nodes. */
import type { MapCluster, MapNode } from "./model.ts";

export interface Point {
  readonly x: number;
  readonly y: number;
}

export interface Frame extends Point {
  readonly cluster: MapCluster;
  readonly width: number;
  readonly height: number;
}

export interface Layout {
  readonly width: number;
  readonly height: number;
  readonly frames: readonly Frame[];
  /** Of each AERO node's centre, by its id. */
  readonly places: ReadonlyMap<string, Point>;
}

export const BOX = { width: 132, height: 44 } as const;
const STEP = { x: BOX.width + 24, y: BOX.height + 64 } as const;
const FRAME = { gap: 32, side: 16, head: 64, foot: 48, leastColumns: 2, mostColumns: 8 } as const;
/** A further cluster starts a new row past this. */
const ROW_WIDTH = 1_400;
const TIERS: readonly (readonly MapNode["role"][])[] = [["relay"], ["server"], ["client", "host"]];

export function layOut(clusters: readonly MapCluster[]): Layout {
  const frames: Frame[] = [];
  const places = new Map<string, Point>();
  let [x, y] = [0, 0];
  for (const cluster of clusters) {
    const rows = rowsOf(cluster);
    const columns = Math.max(FRAME.leastColumns, ...rows.map((row) => row.length));
    const width = columns * STEP.x + 2 * FRAME.side;
    const height = FRAME.head + (rows.length - 1) * STEP.y + BOX.height + FRAME.foot;
    if (x > 0 && x + width > ROW_WIDTH) [x, y] = [0, bottomOf(frames) + FRAME.gap];
    frames.push({ cluster, x, y, width, height });
    for (const [tier, row] of rows.entries()) {
      const left = x + (width - (row.length - 1) * STEP.x) / 2;
      for (const [column, { id }] of row.entries())
        places.set(id, { x: left + column * STEP.x, y: y + FRAME.head + tier * STEP.y + BOX.height / 2 });
    }
    x += width + FRAME.gap;
  }
  return {
    width: Math.max(...frames.map((it) => it.x + it.width)),
    height: bottomOf(frames),
    frames,
    places,
  };
}

/** An empty tier keeps its row, so that like is level with like across clusters. */
function rowsOf({ stations }: MapCluster): MapNode[][] {
  return TIERS.flatMap((roles) => {
    const tier = stations.filter(({ role }) => roles.includes(role));
    const count = Math.max(1, Math.ceil(tier.length / FRAME.mostColumns));
    return Array.from({ length: count }, (_, row) =>
      tier.slice(row * FRAME.mostColumns, (row + 1) * FRAME.mostColumns),
    );
  });
}

function bottomOf(frames: readonly Frame[]): number {
  return Math.max(...frames.map(({ y, height }) => y + height));
}

/** An SVG path. AERO nodes of one row are joined by an arc beneath them, so that it crosses none between. `twin` counts earlier paths between the two. */
export function curveBetween(a: Point, b: Point, twin: number): string {
  const [upper, lower] = a.y <= b.y ? [a, b] : [b, a];
  const [start, shift] = [upper.y + BOX.height / 2, 8 * twin];
  if (upper.y === lower.y) {
    const dip = start + Math.min(FRAME.foot + 8, 20 + Math.abs(a.x - b.x) / 12) + shift;
    return `M${a.x} ${start} C${a.x} ${dip} ${b.x} ${dip} ${b.x} ${start}`;
  }
  const [end, from, to] = [lower.y - BOX.height / 2, upper.x + shift, lower.x + shift];
  const middle = (start + end) / 2;
  return `M${from} ${start} C${from} ${middle} ${to} ${middle} ${to} ${end}`;
}
