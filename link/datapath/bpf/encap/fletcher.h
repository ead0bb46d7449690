// This file computes the OAL trailer, a Fletcher checksum: draft-templin-6man-omni-47 §6.1 and Appendix A. It
// must agree with link/wire/omni/oal/checksum.ts.
#pragma once
#include "../maps.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the weights below are for little-endian words"
#endif

#define TRAILER_BYTES 2
#define MAX_SUMMED_BYTES 9216
#define CHUNK_WORDS 16
#define ALTERNATE_BYTES 0x00ff00ff00ff00ffULL

struct running_sums {
  __u64 a, b;
  __u64 chunk[CHUNK_WORDS];
};

SCRATCH(running_sums, struct running_sums);

// Eight bytes a step: a multiplication adds up four 16-bit lanes, each with its weight, in its top lane.
__noinline int add_chunk(struct running_sums *sums) {
  if (!sums) return 0;
  __u64 a = sums->a, b = sums->b;
#pragma unroll
  for (int i = 0; i < CHUNK_WORDS; i++) {
    __u64 even = sums->chunk[i] & ALTERNATE_BYTES, odd = sums->chunk[i] >> 8 & ALTERNATE_BYTES;
    b += 8 * a + ((even * 0x0008000600040002ULL + odd * 0x0007000500030001ULL) >> 48);
    a += (even + odd) * 0x0001000100010001ULL >> 48;
    asm volatile(""
                 : "+r"(a), "+r"(b)
                 :
                 : "memory"); // Or the compiler loads all words first, and spills them.
  }
  sums->a = a, sums->b = b;
  return 0;
}

// Both sums of some bytes, modulo 255, with A in the high byte. Negative if they cannot be read.
__noinline int sum_bytes(struct __sk_buff *skb, __u32 offset, __u32 length) {
  __u32 first = 0, summed = 0;
  struct running_sums *sums = bpf_map_lookup_elem(&running_sums, &first);
  if (!sums || length > MAX_SUMMED_BYTES) return -1;
  sums->a = sums->b = 0;
  for (; summed < MAX_SUMMED_BYTES && summed + sizeof sums->chunk <= length; summed += sizeof sums->chunk) {
    if (bpf_skb_load_bytes(skb, offset + summed, sums->chunk, sizeof sums->chunk)) return -1;
    add_chunk(sums);
  }
  __u64 rest = length % sizeof sums->chunk;
  __builtin_memset(sums->chunk, 0, sizeof sums->chunk);
  if (rest && !load_some(skb, offset + length - rest, sums->chunk, rest, sizeof sums->chunk)) return -1;
  add_chunk(sums);
  // Each zero that filled the last chunk has added A to B once more.
  return sums->a % 255 << 8 | (sums->b - (sizeof sums->chunk - rest) * sums->a) % 255;
}

// `seed` has the sums of the two OAL addresses, and `body` those of the packet. So a packet that is
// passed on is read once for both of its trailers.
__noinline __u32 trailer_of(__u32 seed, __u32 body, __u32 length, __u32 next_header, __u32 identification) {
  __u64 a = seed >> 8, b = seed & 0xff;
  __u64 rest = (__u64)(length + TRAILER_BYTES) << 48 | (__u64)next_header << 32 | identification;
#pragma unroll
  for (int shift = 56; shift >= 0; shift -= 8) a += rest >> shift & 0xff, b += a;
  b += length * a + (body & 0xff);
  a += body >> 8;
  b += TRAILER_BYTES * a;
  return ((a + 254) % 255 + 1) << 8 | ((b + 254) % 255 + 1); // A multiple of 255 is 0xff.
}
