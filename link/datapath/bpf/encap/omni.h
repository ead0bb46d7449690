// This file handles an OMNI link's whole packets under a short header: OCH-0 with its trailer
// (draft-templin-6man-omni-47 §6.4), or our bulk header. Fragments, full headers and all that fails a check
// here go to the slow path.
#pragma once
#include "fletcher.h"
#include "../maps.h"
#include "tunnel.h"

#define OMNI_MIN_PATH_MTU 576
#define OMNI_OUTER_HOP_LIMIT 64
#define OAL_HOP_LIMIT 63
#define OAL_TYPE_BULK 15
#define OAL_HAS_INDEX 0x02
#define OAL_MORE 0x01

union short_header {
  struct __attribute__((packed)) {
    __be32 flow; // With the type and the traffic class.
    __u8 next_header, hop_limit_and_flags;
    __be32 identification, index;
  } plain;
  struct {
    __u8 type, next_header, hop_limit, reserved;
    __be32 identification, index;
  } bulk;
  __be32 words[4]; // The last bytes are the packet's.
};

struct oal {
  __u32 identification, index, flow;
  __s32 body; // The packet's sums.
  __u32 length;
  __u8 bulk, next_header, hop_limit;
};

#define MAX_OAL_BYTES (sizeof((union short_header *)0)->plain + TRAILER_BYTES)

INLINE struct shim shim_of(const struct oal *oal) {
  return oal->bulk ? (struct shim){sizeof((union short_header *)0)->bulk, 0}
                   : (struct shim){sizeof((union short_header *)0)->plain, TRAILER_BYTES};
}

// True for a whole packet with an MFVI. `offset` is that of the UDP payload.
__noinline int oal_parse(struct __sk_buff *skb, __u32 offset, struct oal *oal) {
  union short_header h;
  if (!oal || bpf_skb_load_bytes(skb, offset, &h, sizeof h)) return false;
  if (h.bulk.type >> 4 == OAL_TYPE_BULK) {
    *oal = (struct oal){bpf_ntohl(h.bulk.identification), bpf_ntohl(h.bulk.index), .bulk = true,
                        .next_header = h.bulk.next_header, .hop_limit = h.bulk.hop_limit};
    return true;
  }
  __u8 flags = h.plain.hop_limit_and_flags;
  *oal = (struct oal){bpf_ntohl(h.plain.identification), bpf_ntohl(h.plain.index),
                      .next_header = h.plain.next_header, .hop_limit = flags >> 2};
  return h.bulk.type >> 4 == 0 && (flags & (OAL_HAS_INDEX | OAL_MORE)) == OAL_HAS_INDEX;
}

// The seed of the neighbor's vector whose window holds the packet. Negative if there is none.
__noinline int oal_seed(__u32 neighbor, struct oal *oal) {
  const struct adaptation *adaptation = find_adaptation(neighbor);
  if (!oal || !adaptation || !oal->index) return -1;
  const struct vector *vector = NULL;
  for (int i = INBOUND_SLOTS - 1; i >= 0; i--)
    if (adaptation->inbound[i].index == oal->index) vector = &adaptation->inbound[i];
  if (!vector || oal->identification - vector->initial > vector->window) return -1;
  return oal->bulk && !vector->bulk ? -1 : vector->seed;
}

// Whether the packet at `offset` is in a window of this neighbor's, and has the right trailer.
INLINE bool oal_verify(struct __sk_buff *skb, __u32 neighbor, __u32 offset, struct oal *oal) {
  int seed = oal_seed(neighbor, oal);
  if (seed < 0 || oal->bulk) return seed >= 0;
  __be16 trailer;
  oal->body = sum_bytes(skb, offset, oal->length);
  return oal->body >= 0 && !bpf_skb_load_bytes(skb, offset + oal->length, &trailer, sizeof trailer) &&
         bpf_ntohs(trailer) ==
             trailer_of(seed, oal->body, oal->length, oal->next_header, oal->identification);
}

// Gives the packet its place in the neighbor's vector, and returns the trailer that it then has. The
// upper half of the window is the kernel's. CPUs may race to one number, which only fragments would mind.
INLINE __u32 oal_number(struct oal *oal, struct adaptation *adaptation) {
  const struct vector *vector = adaptation->outbound;
  __u32 half = vector->window / 2;
  oal->index = vector->index;
  oal->identification = vector->initial + 1 + half + adaptation->sent++ % half;
  return oal->bulk ? 0
                   : trailer_of(vector->seed, oal->body, oal->length, oal->next_header, oal->identification);
}

// Writes over the header in a wrapped packet. A UDP checksum that it came with is kept right.
__noinline int oal_write_header(struct __sk_buff *skb, __u32 udp, __u32 traffic_class, struct oal *oal) {
  union short_header old, h;
  if (!oal || bpf_skb_load_bytes(skb, udp + sizeof(struct udphdr), &old, sizeof old)) return -1;
  h = old;
  if (oal->bulk) {
    h.bulk = (typeof(h.bulk)){.type = OAL_TYPE_BULK << 4,
                              .next_header = oal->next_header,
                              .hop_limit = oal->hop_limit,
                              .identification = bpf_htonl(oal->identification),
                              .index = bpf_htonl(oal->index)};
  } else {
    h.plain = (typeof(h.plain)){bpf_htonl(traffic_class << 20 | (oal->flow & 0xfffff)), oal->next_header,
                                oal->hop_limit << 2 | OAL_HAS_INDEX, bpf_htonl(oal->identification),
                                bpf_htonl(oal->index)};
  }
  __u32 change = bpf_csum_diff(old.words, sizeof old, h.words, sizeof h, 0);
  return bpf_l4_csum_replace(skb, udp + offsetof(struct udphdr, check), 0, change, BPF_F_MARK_MANGLED_0) ||
         bpf_skb_store_bytes(skb, udp + sizeof(struct udphdr), &h, sizeof h, 0);
}

__noinline int oal_write_trailer(struct __sk_buff *skb, __u32 udp, __u32 trailer) {
  __u32 at = skb->len - TRAILER_BYTES;
  __be16 old, new = bpf_htons(trailer);
  if (bpf_skb_load_bytes(skb, at, &old, sizeof old) || bpf_skb_store_bytes(skb, at, &new, sizeof new, 0))
    return -1;
  if ((at - udp) & 1) old = __builtin_bswap16(old), new = __builtin_bswap16(new); // It straddles two words.
  return bpf_l4_csum_replace(skb, udp + offsetof(struct udphdr, check), old, new,
                             sizeof new | BPF_F_MARK_MANGLED_0);
}

// Fills in the header and trailer of a packet that has its outer headers for the path.
INLINE enum wrapped oal_write(struct __sk_buff *skb, const struct path *path, struct adaptation *adaptation,
                              struct oal *oal, __u8 traffic_class) {
  __u32 udp = udp_offset(!is_ipv4(&path->remote)), trailer = oal_number(oal, adaptation);
  bool failed =
      oal_write_header(skb, udp, traffic_class, oal) || (trailer && oal_write_trailer(skb, udp, trailer));
  return failed ? DAMAGED : WRAPPED;
}

// A packet with a trailer has been segmented, so the kernel need not know it for a tunnel's. That mark would
// cross a veth, and keep the receiver from trimming the trailer.
INLINE enum wrapped oal_wrap(struct __sk_buff *skb, const struct path *path, const struct oal *oal,
                             struct outer_fields fields) {
  if (oal->bulk) return tunnel_wrap(skb, path, shim_of(oal).header, fields);
  bool outer_ipv6 = !is_ipv4(&path->remote), inner_ipv6 = oal->next_header == IPPROTO_IPV6;
  // bpf_skb_change_proto adds or removes the difference between the two IP headers.
  if (bpf_skb_adjust_room(skb, tunnel_overhead(inner_ipv6) + shim_of(oal).header, BPF_ADJ_ROOM_MAC, 0))
    return UNTOUCHED;
  __be16 protocol = bpf_htons(outer_ipv6 ? ETH_P_IPV6 : ETH_P_IP);
  if (outer_ipv6 != inner_ipv6 && bpf_skb_change_proto(skb, protocol, 0)) return DAMAGED;
  return write_outer(skb, path, fields);
}

// GRO merges no packet that has bytes after its end. If this fails, the packet only stays unmerged.
INLINE void oal_trim(struct __sk_buff *skb, const struct packet *packet) {
  if (skb->len > ETH_HLEN + packet->length) bpf_skb_change_tail(skb, ETH_HLEN + packet->length, 0);
}

// Sums a packet that is yet to be wrapped, and makes room for its trailer.
INLINE bool oal_prepare(struct __sk_buff *skb, struct oal *oal) {
  if (oal->bulk) return true;
  oal->body = sum_bytes(skb, ETH_HLEN, oal->length);
  return oal->body >= 0 && !bpf_skb_change_tail(skb, ETH_HLEN + oal->length + TRAILER_BYTES, 0);
}
