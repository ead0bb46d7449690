import type { Prefix } from "../link/wire/ip/address.ts";

/** Longer than any prefix. */
const NO_ROOM = 129;

/** A node exists only if there is a value at or below it. */
interface TreeNode<Value> {
  low?: TreeNode<Value>;
  high?: TreeNode<Value>;
  values?: Value[];
  /** The length of the largest free block within. */
  room: number;
}

/**
 * A PrefixTree is a binary trie of values whose prefixes may overlap. Each node knows the largest free block
 * below it, so finding one takes time in the length of an address, however many are taken.
 */
export class PrefixTree<Value extends { readonly prefix: Prefix }> {
  #root: TreeNode<Value> | undefined;

  add(value: Value): void {
    this.#root = edit(this.#root, 0, value.prefix, (values) => [...values, value]);
  }

  delete(value: Value): void {
    this.#root = edit(this.#root, 0, value.prefix, (values) => values.filter((other) => other !== value));
  }

  /** The values of all prefixes that hold, equal or lie within this one. */
  overlapping(prefix: Prefix): Value[] {
    const { above, node } = this.#descend(prefix);
    return [...above, ...valuesWithin(node)];
  }

  /** The blocks of that length inside `range` that overlap nothing, lowest first. */
  *free(range: Prefix, length: number): Generator<Prefix> {
    const { above, node } = this.#descend(range);
    if (above.length === 0 && length >= range.length) yield* freeWithin(node, range, length);
  }

  #descend({ address, length }: Prefix): { above: Value[]; node: TreeNode<Value> | undefined } {
    const above: Value[] = [];
    let node = this.#root;
    for (let depth = 0; node && depth < length; depth++) {
      if (node.values) above.push(...node.values);
      node = address & bitAt(depth) ? node.high : node.low;
    }
    return { above, node };
  }
}

function bitAt(depth: number): bigint {
  return 1n << BigInt(127 - depth);
}

function edit<Value>(
  existing: TreeNode<Value> | undefined,
  depth: number,
  prefix: Prefix,
  change: (values: Value[]) => Value[],
): TreeNode<Value> | undefined {
  const node = existing ?? { low: undefined, high: undefined, values: undefined, room: NO_ROOM };
  if (depth === prefix.length) {
    const values = change(node.values ?? []);
    node.values = values.length > 0 ? values : undefined;
  } else {
    const side = prefix.address & bitAt(depth) ? "high" : "low";
    node[side] = edit(node[side], depth + 1, prefix, change);
  }
  node.room = node.values ? NO_ROOM : Math.min(node.low?.room ?? depth + 1, node.high?.room ?? depth + 1);
  return node.values || node.low || node.high ? node : undefined;
}

function* valuesWithin<Value>(node: TreeNode<Value> | undefined): Generator<Value> {
  if (!node) return;
  yield* node.values ?? [];
  yield* valuesWithin(node.low);
  yield* valuesWithin(node.high);
}

function* freeWithin<Value>(
  node: TreeNode<Value> | undefined,
  block: Prefix,
  length: number,
): Generator<Prefix> {
  if (node && node.room > length) return;
  if (block.length === length) {
    yield block;
    return;
  }
  yield* freeWithin(node?.low, { address: block.address, length: block.length + 1 }, length);
  yield* freeWithin(
    node?.high,
    { address: block.address | bitAt(block.length), length: block.length + 1 },
    length,
  );
}
