// Which flows must cross the host's stack. Conntrack has to see both directions of a flow or
// neither: it undoes a Service's NAT on the replies, and calls replies to nothing invalid.
#pragma once
#include "maps.h"

#define ICMP_HEADER_BYTES 8

struct transport_start {
  union {
    __be16 port[2];
    __u8 icmp_type;
  };
  __be16 echo_id;
};

INLINE bool is_icmp(const struct packet *packet) {
  return packet->protocol == (packet->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

INLINE bool is_icmp_error(const struct packet *packet, __u8 type) {
  return is_icmp(packet) && (packet->ipv6 ? type < 128 : type == 3 || type == 11 || type == 12);
}

INLINE bool has_ports(__u8 protocol) {
  return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP ||
         protocol == IPPROTO_UDPLITE;
}

INLINE bool read_transport(struct __sk_buff *skb, const struct packet *packet,
                           struct transport_start *start) {
  return packet->transport && !bpf_skb_load_bytes(skb, packet->transport, start, sizeof *start);
}

// Any fixed order will do.
INLINE bool is_lower(const struct address *a, const struct address *b) {
  __u64 a_high = (__u64)a->word[0] << 32 | a->word[1], a_low = (__u64)a->word[2] << 32 | a->word[3];
  __u64 b_high = (__u64)b->word[0] << 32 | b->word[1], b_low = (__u64)b->word[2] << 32 | b->word[3];
  return a_high == b_high ? a_low < b_low : a_high < b_high;
}

INLINE void key_of(const struct packet *packet, const struct transport_start *start, struct flow_key *key) {
  __be16 from = 0, to = 0;
  if (has_ports(packet->protocol)) from = start->port[0], to = start->port[1];
  if (is_icmp(packet)) from = to = start->echo_id;
  if (is_lower(&packet->source, &packet->destination))
    *key = (struct flow_key){{packet->source, packet->destination}, {from, to}, packet->protocol};
  else
    *key = (struct flow_key){{packet->destination, packet->source}, {to, from}, packet->protocol};
}

// Notes a packet that the stack has sent toward a pod or the link.
INLINE void remember_stack_flow(struct __sk_buff *skb, const struct packet *packet) {
  struct transport_start start;
  struct flow_key key;
  __u32 unused = 0;
  if (!read_transport(skb, packet, &start) || is_icmp_error(packet, start.icmp_type)) return;
  key_of(packet, &start, &key);
  if (!bpf_map_lookup_elem(&stack_flows, &key)) bpf_map_update_elem(&stack_flows, &key, &unused, BPF_NOEXIST);
}

// The stack also takes what needs more than forwarding: fragments, options and a spent TTL.
INLINE bool needs_stack(struct __sk_buff *skb, const struct packet *packet) {
  struct transport_start start;
  struct flow_key key;
  if (packet->unusual || packet->hop_limit <= 1 || !read_transport(skb, packet, &start)) return true;
  if (is_icmp_error(packet, start.icmp_type)) { // It belongs to the flow that it quotes.
    struct packet quoted;
    if (!parse_ip(skb, packet->transport + ICMP_HEADER_BYTES, packet->ipv6, &quoted)) return true;
    if (!read_transport(skb, &quoted, &start)) return true;
    key_of(&quoted, &start, &key);
  } else {
    key_of(packet, &start, &key);
  }
  return bpf_map_lookup_elem(&stack_flows, &key);
}
