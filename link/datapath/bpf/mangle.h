// These functions rewrite the inner packet and its frame, and keep the checksums right.
#pragma once
#include "packet.h"

#define TCP_HEADER_BYTES 20
#define TCP_CHECKSUM 16
#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define MAX_TCP_OPTIONS 12
#define ECN_MASK 0x03
#define MAX_ROOM_STEP 0xfff // What bpf_skb_adjust_room takes at a time.
#define MAX_ROOM_STEPS 3    // From the largest link MTU to the smallest path.

// Replaces 16 bits of the IP header, keeping its checksum, or the skb's own sum, right.
INLINE void replace_in_header(struct __sk_buff *skb, const struct packet *packet, __u32 offset, __be16 old,
                              __be16 new) {
  if (!packet->ipv6)
    bpf_l3_csum_replace(skb, packet->offset + offsetof(struct iphdr, check), old, new, sizeof new);
  bpf_skb_store_bytes(skb, packet->offset + offset, &new, sizeof new,
                      packet->ipv6 ? BPF_F_RECOMPUTE_CSUM : 0);
}

// Only for a packet without extension headers, whose `protocol` is the header's own.
INLINE void decrement_hop_limit(struct __sk_buff *skb, struct packet *packet) {
  __u16 step = packet->ipv6 ? 1 : 1 << 8;
  __u16 old =
      packet->ipv6 ? packet->protocol << 8 | packet->hop_limit : packet->hop_limit << 8 | packet->protocol;
  __u32 offset = packet->ipv6 ? offsetof(struct ipv6hdr, nexthdr) : offsetof(struct iphdr, ttl);
  replace_in_header(skb, packet, offset, bpf_htons(old), bpf_htons(old - step));
  packet->hop_limit--;
}

INLINE void replace_in_transport(struct __sk_buff *skb, const struct packet *packet, __u32 old, __u32 new,
                                 __u64 flags) {
  // A UDP checksum of zero means none, and must stay so.
  if (packet->protocol == IPPROTO_UDP)
    bpf_l4_csum_replace(skb, packet->transport + offsetof(struct udphdr, check), old, new,
                        flags | BPF_F_MARK_MANGLED_0);
  else
    bpf_l4_csum_replace(skb, packet->transport + TCP_CHECKSUM, old, new, flags);
}

// For TCP and UDP.
INLINE void replace_addresses(struct __sk_buff *skb, struct packet *packet, const struct address *source,
                              const struct address *destination) {
  struct address new[] = {*source, *destination};
  // The constant part of a mapped address cancels out.
  __u32 difference = bpf_csum_diff(packet->source.word, sizeof new, new->word, sizeof new, 0);
  replace_in_transport(skb, packet, 0, difference, BPF_F_PSEUDO_HDR);
  if (packet->ipv6) {
    // The helper above has taken the difference off the skb's own sum, for an IP checksum that IPv6 lacks.
    bpf_skb_store_bytes(skb, packet->offset + offsetof(struct ipv6hdr, saddr), new, sizeof new,
                        BPF_F_RECOMPUTE_CSUM);
  } else {
    __be32 ipv4[] = {source->word[3], destination->word[3]};
    bpf_l3_csum_replace(skb, packet->offset + offsetof(struct iphdr, check), 0, difference, 0);
    bpf_skb_store_bytes(skb, packet->offset + offsetof(struct iphdr, saddr), ipv4, sizeof ipv4, 0);
  }
  packet->source = *source;
  packet->destination = *destination;
}

INLINE void replace_ports(struct __sk_buff *skb, const struct packet *packet, const __be16 old[2],
                          const __be16 new[2]) {
  __be32 before, after;
  __builtin_memcpy(&before, old, sizeof before);
  __builtin_memcpy(&after, new, sizeof after);
  if (before == after) return;
  replace_in_transport(skb, packet, before, after, sizeof after);
  bpf_skb_store_bytes(skb, packet->transport, &after, sizeof after, 0);
}

// RFC 6040 §4.2.
INLINE void inherit_congestion(struct __sk_buff *skb, const struct packet *packet, __u8 outer_traffic_class) {
  __be16 old;
  if ((outer_traffic_class & ECN_MASK) != ECN_MASK || !(packet->traffic_class & ECN_MASK)) return;
  if (bpf_skb_load_bytes(skb, packet->offset, &old, sizeof old)) return;
  replace_in_header(skb, packet, 0, old, old | bpf_htons(packet->ipv6 ? ECN_MASK << 4 : ECN_MASK));
}

INLINE void set_dscp(struct __sk_buff *skb, struct packet *packet, __u8 dscp) {
  __be16 old;
  __u8 wanted = dscp << 2 | (packet->traffic_class & ECN_MASK), change = wanted ^ packet->traffic_class;
  if (!change || bpf_skb_load_bytes(skb, packet->offset, &old, sizeof old)) return;
  replace_in_header(skb, packet, 0, old, old ^ bpf_htons(packet->ipv6 ? change << 4 : change));
  packet->traffic_class = wanted;
}

__noinline int lower_mss_option(struct __sk_buff *skb, __u32 tcp, __u32 end, __u32 most) {
  __u32 at = tcp + TCP_HEADER_BYTES;
  for (int i = 0; i < MAX_TCP_OPTIONS && at + 4 <= end; i++) {
    struct {
      __u8 kind, size;
      __be16 mss;
    } option;
    if (bpf_skb_load_bytes(skb, at, &option, sizeof option) || option.kind == TCP_OPTION_END) break;
    if (option.kind != TCP_OPTION_MSS) {
      at += option.kind == TCP_OPTION_NOP ? 1 : option.size;
      continue;
    }
    __be16 old = option.mss, new = bpf_htons(most);
    if (option.size != sizeof option || bpf_ntohs(old) <= most) break;
    bpf_skb_store_bytes(skb, at + 2, &new, sizeof new, 0);
    if ((at - tcp) & 1) old = __builtin_bswap16(old), new = __builtin_bswap16(new); // It straddles two words.
    bpf_l4_csum_replace(skb, tcp + TCP_CHECKSUM, old, new, sizeof new);
    break;
  }
  return 0;
}

// Clamps a new TCP connection's MSS to packets of at most `size`, which then need no tunnel fragments.
INLINE void clamp_mss(struct __sk_buff *skb, const struct packet *packet, __u32 size) {
  __u8 words;
  if (!(tcp_flags(skb, packet) & TCP_SYN) ||
      bpf_skb_load_bytes(skb, packet->transport + TCP_DATA_OFFSET, &words, 1))
    return;
  __u32 headers = (packet->ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr)) + TCP_HEADER_BYTES;
  lower_mss_option(skb, packet->transport, packet->transport + (words >> 4) * 4, size - headers);
}

// Lowers a GSO packet's segment size by `excess`. No helper does that directly. But adding room lowers it,
// and the room can be removed again with BPF_F_ADJ_ROOM_FIXED_GSO, which leaves it as it is.
__noinline int shorten_segments(struct __sk_buff *skb, __u32 excess) {
  for (int i = 0; i < MAX_ROOM_STEPS && excess; i++) {
    __u32 step = excess < MAX_ROOM_STEP ? excess : MAX_ROOM_STEP;
    if (bpf_skb_adjust_room(skb, step, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_NO_CSUM_RESET)) break;
    if (bpf_skb_adjust_room(skb, -step, BPF_ADJ_ROOM_MAC,
                            BPF_F_ADJ_ROOM_NO_CSUM_RESET | BPF_F_ADJ_ROOM_FIXED_GSO))
      return -1;
    excess -= step;
  }
  return 0;
}

// Writes the Ethernet header of a frame from the node: to a pod, or with no `mac` to the node itself.
INLINE void address_frame(struct __sk_buff *skb, const struct packet *packet, const __u8 *mac) {
  struct ethhdr frame = {ROUTER_MAC, ROUTER_MAC, bpf_htons(packet->ipv6 ? ETH_P_IPV6 : ETH_P_IP)};
  if (mac) __builtin_memcpy(frame.h_dest, mac, ETH_ALEN);
  bpf_skb_store_bytes(skb, 0, &frame, sizeof frame, 0);
}
