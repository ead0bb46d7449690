/**
 * A coverage-guided fuzzer. It mutates the inputs of a corpus, and keeps each that reaches new code, or old code a
 * new number of times.
 *
 * No library does this job here:
 * - Jazzer.js 4.0.0 does not load on Debian 12, where the tests run: its prebuilt libFuzzer needs glibc 2.38, and the
 *   package has no sources to build it from. Replace this file and coverage.ts with it when the tests move to Debian 13.
 * - fast-check gets no feedback from coverage, so it does not get past a parser's magic numbers. In 200,000 runs it
 *   misses the six bytes that test/integration/fuzz.test.ts has this engine find.
 */
import { runInNewContext } from "node:vm";

const MAX_INPUT_BYTES = 4096;
const BATCH = 500;
/** For a batch. Only a loop that does not end takes so long. */
const HANG_MS = 60_000;
const EDGES = [0, 1, 2, 3, 4, 7, 8, 16, 32, 64, 127, 128, 253, 255];
const JUNK = [null, true, -1, 0, 1.5, 2 ** 32, "", "0", "::/0", "10.0.0.1/33", "\ud800", [], [null], {}];

/** Gives whole numbers below its argument. */
function randomSource(seed) {
  let state = seed;
  return (limit) => {
    state = (state + 0x9e3779b9) | 0;
    const value = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    return (Math.imul(value ^ (value >>> 13), 0xc2b2ae35) >>> 8) % limit;
  };
}

const MUTATORS = [
  ({ head, tail, random }) => [head, Buffer.of(tail[0] ^ (1 << random(8))), tail.subarray(1)],
  ({ head, tail, random }) => [head, Buffer.of(random(256)), tail.subarray(1)],
  ({ head, tail, pick }) => [head, Buffer.of(pick(EDGES)), tail.subarray(1)],
  ({ head, tail, pick }) => [head, Buffer.of(tail[0] + pick([-8, -1, 1, 8])), tail.subarray(1)],
  ({ head, tail, random }) => [head, tail.subarray(1 + random(16))],
  ({ head, tail, random, pick }) => [head, Buffer.alloc(1 + random(16), pick(EDGES)), tail],
  ({ head, tail, random }) => [head, tail.subarray(0, random(64)), tail],
  ({ head, tail, other, random }) => [
    head,
    other.subarray(random(other.length + 1)).subarray(0, 1 + random(64)),
    tail,
  ],
  ({ head, other }) => [head, other.subarray(head.length)],
  ({ head }) => [head],
];

function mutate(input, other, random) {
  const pick = (list) => list[random(list.length)];
  const json = input[0] === "{".charCodeAt(0) && random(2) === 0 && replaceValue(input, random, pick);
  if (json) return json;
  const at = random(input.length + 1);
  const parts = pick(MUTATORS)({
    head: input.subarray(0, at),
    tail: input.subarray(at),
    other,
    random,
    pick,
  });
  return Buffer.concat(parts).subarray(0, MAX_INPUT_BYTES);
}

/** Changing bytes seldom leaves JSON whole, and so seldom gets past `JSON.parse`. */
function replaceValue(input, random, pick) {
  const values = [];
  try {
    const document = JSON.parse(input.toString(), (_, value) => values.push(value) && value);
    let countdown = 1 + random(values.length);
    const replacement = JSON.stringify(pick(random(2) ? JUNK : values));
    const replace = (_, value) => (countdown-- === 0 ? pick([undefined, JSON.parse(replacement)]) : value);
    return Buffer.from(JSON.stringify(document, replace));
  } catch {
    return undefined;
  }
}

/** Stops after `runs` inputs, when `isOver` says so, or at the first input for which `check` throws. */
export function fuzz({ seeds, check }, { counters, seed, runs = Infinity, isOver = () => false }) {
  const random = randomSource(seed);
  const words = new Uint32Array(counters.buffer);
  /** For each counter, a bit for each power of two that it has reached. */
  const seen = new Uint8Array(counters.length);
  const corpus = seeds.map((each) => Buffer.from(each));
  let [input, done] = [undefined, 0];

  const findsNews = (candidate) => {
    input = candidate;
    counters.fill(0);
    check(Buffer.from(candidate));
    let isNew = false;
    for (let word = 0; word < words.length; word++) {
      for (let i = 4 * word; words[word] !== 0 && i < 4 * word + 4; i++) {
        const bit = counters[i] && 1 << (31 - Math.clz32(counters[i]));
        isNew ||= (bit & ~seen[i]) !== 0;
        seen[i] |= bit;
      }
    }
    return isNew;
  };
  const batch = () => {
    if (done === 0) corpus.forEach(findsNews);
    for (const end = Math.min(runs, done + BATCH); done < end; done++) {
      let candidate = corpus[random(corpus.length)];
      for (let edits = 1 + random(3); edits > 0; edits--)
        candidate = mutate(candidate, corpus[random(corpus.length)], random);
      if (findsNews(candidate)) corpus.push(candidate);
    }
  };

  let failure;
  try {
    do runInNewContext("batch()", { batch }, { timeout: HANG_MS });
    while (done < runs && !isOver());
  } catch (error) {
    failure = { input, error };
  }
  return { runs: done, covered: seen.filter(Boolean).length, found: corpus.length - seeds.length, failure };
}
