// This file chooses which of a neighbor's paths a packet takes. The slow path computes the same hashes, so
// that the large and the small packets of one flow stay together.
#pragma once
#include "maps.h"

#define GOLDEN_RATIO 0x9e3779b1

INLINE __u32 stir(__u32 hash, __u32 word) {
  hash = (hash ^ word) * GOLDEN_RATIO;
  return hash ^ hash >> 15;
}

// The fields of a packet that decide its path.
struct traits {
  __u32 flow; // Not the skb's own hash, which a socket draws anew after each time-out.
  __u32 ports;
  __u8 has_ports, family, protocol, dscp;
  __u8 selective; // The link has traffic selectors to look at.
};

#define COPIED 0x100 // A flag on a slot: the packet is to take other paths too.

INLINE struct traits traits_of(struct __sk_buff *skb, const struct packet *packet, bool selective) {
  __u32 hash = 0;
  __be32 ports = 0;
  for (int i = 0; i < 4; i++) hash = stir(hash, bpf_ntohl(packet->source.word[i]));
  for (int i = 0; i < 4; i++) hash = stir(hash, bpf_ntohl(packet->destination.word[i]));
  bool read = has_ports(packet->protocol) && !packet->unusual &&
              !bpf_skb_load_bytes(skb, packet->transport, &ports, sizeof ports);
  return (struct traits){.flow = stir(hash, bpf_ntohl(ports)),
                         .ports = bpf_ntohl(ports),
                         .has_ports = read,
                         .family = 4 + 2 * packet->ipv6,
                         .protocol = packet->protocol,
                         .dscp = packet->traffic_class >> 2,
                         .selective = selective};
}

// Rendezvous hashing: each slot of the mask draws a lot for the flow, and the highest wins. So a path that
// leaves the mask moves only its own flows.
__noinline __u32 draw_slot(__u32 mask, __u32 flow) {
  __u32 winner = 0, highest = 0;
  for (__u32 slot = 0; slot < PATH_SLOTS && mask >> slot; slot++) {
    __u32 lot = stir(stir(flow, slot + 1), 0);
    if (mask >> slot & 1 && lot >= highest) winner = slot, highest = lot;
  }
  return winner;
}

INLINE bool is_within(__u32 value, __u32 first, __u32 last) { return value >= first && value <= last; }

__noinline int is_match(const struct rule *rule, const struct traits *traits) {
  return rule && traits && (!rule->family || rule->family == traits->family) &&
         (traits->has_ports || !rule->needs_ports) &&
         is_within(traits->protocol, rule->first_protocol, rule->last_protocol) &&
         is_within(traits->dscp, rule->first_dscp, rule->last_dscp) &&
         is_within(traits->ports >> 16, rule->first_source, rule->last_source) &&
         is_within(traits->ports & 0xffff, rule->first_destination, rule->last_destination);
}

// `mask` is what the packet's DSCP would take. The neighbor's first rule that matches overrides it.
__noinline __u32 choose_slot(__u32 neighbor, __u32 mask, const struct traits *traits) {
  if (!traits) return 0;
  const struct adaptation *adaptation = traits->selective ? find_adaptation(neighbor) : NULL;
  for (int i = 0; adaptation && i < RULE_SLOTS && adaptation->rules[i].mask; i++) {
    const struct rule *rule = &adaptation->rules[i];
    if (is_match(rule, traits))
      return rule->copies ? draw_slot(mask, traits->flow) | COPIED : draw_slot(rule->mask, traits->flow);
  }
  return draw_slot(mask, traits->flow);
}
