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
#define CHUNK_BYTES (CHUNK_WORDS * sizeof(__u64))
#define MAX_PACKET_OFFSET 0x4000 // The verifier needs a bound, and this is past any packet's end.

struct running_sums {
  __u64 a, b;
  __u64 rest[CHUNK_WORDS];
};

SCRATCH(running_sums, struct running_sums);

// The same modulo 255 as the sum of the four 16-bit lanes, and at least as large.
INLINE __u64 fold(__u64 lanes) { return (lanes >> 32) + (__u32)lanes; }

// Eight bytes a step. The bytes at odd places are summed in four 16-bit lanes, and those at even places are
// what is left of the whole words' sum. A multiplication then adds up the lanes, each with its weight.
INLINE void add_chunk(struct running_sums *sums, const __u64 *chunk) {
  __u64 words = 0, odd = 0, running_words = 0, running_odd = 0;
#pragma unroll
  for (int i = 0; i < CHUNK_WORDS; i++) {
    __u64 word = chunk[i];
    running_words += words += word;
    running_odd += odd += word >> 8 & ALTERNATE_BYTES;
    // Or the compiler loads all words first, and spills them.
    asm volatile("" : "+r"(words), "+r"(odd), "+r"(running_words), "+r"(running_odd) : : "memory");
  }
  __u64 even = words - (odd << 8), running_even = running_words - (running_odd << 8);
  __u64 by_place = (even * 0x0000000200040006ULL >> 48) + (odd * 0x0001000300050007ULL >> 48);
  sums->b += CHUNK_BYTES * sums->a + 8 * (fold(running_even) + fold(running_odd)) - by_place;
  sums->a += (even + odd) * 0x0001000100010001ULL >> 48;
}

// Returns false unless the chunk is in the packet's linear part.
__noinline int add_packet_chunk(struct __sk_buff *skb, __u32 offset, struct running_sums *sums) {
  const __u64 *chunk = (void *)(long)skb->data + offset % MAX_PACKET_OFFSET;
  if (!sums || (void *)(chunk + CHUNK_WORDS) > (void *)(long)skb->data_end) return false;
  add_chunk(sums, chunk);
  return true;
}

// Both sums of some bytes, modulo 255, with A in the high byte. Negative if they cannot be read.
__noinline int sum_bytes(struct __sk_buff *skb, __u32 offset, __u32 length) {
  __u32 first = 0, summed = 0;
  struct running_sums *sums = bpf_map_lookup_elem(&running_sums, &first);
  if (!sums || length > MAX_SUMMED_BYTES) return -1;
  bool is_linear =
      (void *)(long)skb->data + (offset + length) % MAX_PACKET_OFFSET <= (void *)(long)skb->data_end;
  if (!is_linear && bpf_skb_pull_data(skb, offset + length)) return -1;
  sums->a = sums->b = 0;
  for (; summed < MAX_SUMMED_BYTES && summed + CHUNK_BYTES <= length; summed += CHUNK_BYTES)
    if (!add_packet_chunk(skb, offset + summed, sums)) return -1;
  __u64 rest = length % CHUNK_BYTES;
  __builtin_memset(sums->rest, 0, CHUNK_BYTES);
  if (rest && !load_some(skb, offset + length - rest, sums->rest, rest, CHUNK_BYTES)) return -1;
  add_chunk(sums, sums->rest);
  // Each zero that filled the last chunk has added A to B once more.
  return sums->a % 255 << 8 | (sums->b - (CHUNK_BYTES - rest) * sums->a) % 255;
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
