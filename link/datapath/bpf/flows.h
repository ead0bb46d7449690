// Which flows must cross the host's stack. Conntrack has to see both directions of a flow or
// neither: it undoes a Service's NAT on the replies, and calls replies to nothing invalid.
#pragma once
#include "maps.h"

#define ICMP_HEADER_BYTES 8
#define SMALLEST_POD_MTU 1280
#define IDLE_FLOW_SECONDS 120 // Conntrack's default for UDP. TCP has no need of one: a SYN says what is new.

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

// Returns whether the source is the key's first end.
INLINE bool key_of(const struct packet *packet, const struct transport_start *start, struct flow_key *key) {
  __be16 from = 0, to = 0;
  if (has_ports(packet->protocol)) from = start->port[0], to = start->port[1];
  if (is_icmp(packet)) from = to = start->echo_id;
  bool from_lower = is_lower(&packet->source, &packet->destination);
  if (from_lower)
    *key = (struct flow_key){{packet->source, packet->destination}, {from, to}, packet->protocol};
  else
    *key = (struct flow_key){{packet->destination, packet->source}, {to, from}, packet->protocol};
  return from_lower;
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

// The pods of this node at the two ends of a packet.
struct ends {
  __u32 pods;
  bool via_stack;
};

INLINE struct ends ends_of(const struct route *one, const struct route *other) {
  return (struct ends){one->ifindex ^ (other ? other->ifindex : 0),
                       one->via_stack || (other && other->via_stack)};
}

// Notes who began a flow that bypasses the stack. When a pod's flows must start to cross it, as under
// its first policy, each is handed over at its initiator's next packet. Conntrack takes the first
// packet that it sees for the opening one, and would otherwise have a reply judged as a new flow.
INLINE bool keeps_bypassing(struct __sk_buff *skb, const struct packet *packet,
                            const struct transport_start *start, const struct flow_key *key, bool from_lower,
                            struct ends ends) {
  __u8 flags = tcp_flags(skb, packet);
  bool opens = (flags & (TCP_SYN | TCP_ACK)) == TCP_SYN ||
               (is_icmp(packet) && start->icmp_type == (packet->ipv6 ? 128 : 8));
  __u32 now = seconds_now();
  struct bypassed_flow *flow = opens ? NULL : bpf_map_lookup_elem(&bypassed_flows, key);
  if (!flow || flow->pods != ends.pods ||
      (packet->protocol != IPPROTO_TCP && (__s32)(now - flow->seen_at) > IDLE_FLOW_SECONDS)) {
    struct bypassed_flow begun = {now, ends.pods, from_lower};
    if (!ends.via_stack) bpf_map_update_elem(&bypassed_flows, key, &begun, BPF_ANY);
    return !ends.via_stack;
  }
  // Conntrack does not pick a connection up from a FIN or a RST.
  if (ends.via_stack && flow->begun_by_lower == from_lower && !(flags & (TCP_FIN | TCP_RST))) {
    bpf_map_delete_elem(&bypassed_flows, key);
    return false;
  }
  touch(&flow->seen_at, now);
  return true;
}

// The stack also takes what needs more than forwarding: fragments, options and a spent TTL.
INLINE bool needs_stack(struct __sk_buff *skb, const struct packet *packet, struct ends ends) {
  struct transport_start start;
  struct flow_key key;
  if (packet->unusual || packet->hop_limit <= 1 || !read_transport(skb, packet, &start)) return true;
  if (is_icmp_error(packet, start.icmp_type)) { // It belongs to the flow that it quotes.
    struct packet quoted;
    if (ends.via_stack || !parse_ip(skb, packet->transport + ICMP_HEADER_BYTES, packet->ipv6, &quoted))
      return true;
    if (!read_transport(skb, &quoted, &start)) return true;
    key_of(&quoted, &start, &key);
    return bpf_map_lookup_elem(&stack_flows, &key);
  }
  // Pods' MTUs differ after the link's has changed, so the reply to a large echo may come in fragments.
  if (is_icmp(packet) && packet->length > SMALLEST_POD_MTU) return true;
  bool from_lower = key_of(packet, &start, &key);
  return bpf_map_lookup_elem(&stack_flows, &key) ||
         !keeps_bypassing(skb, packet, &start, &key, from_lower, ends);
}
