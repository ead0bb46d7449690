// Which of a neighbor's paths a packet takes. The slow path computes the same numbers, so that the
// large and the small packets of one flow stay together.
#pragma once
#include "packet.h"

#define GOLDEN_RATIO 0x9e3779b1

INLINE __u32 stir(__u32 hash, __u32 word) {
  hash = (hash ^ word) * GOLDEN_RATIO;
  return hash ^ hash >> 15;
}

// Not the skb's own hash, which a socket draws anew after each time-out.
INLINE __u32 flow_hash(struct __sk_buff *skb, const struct packet *packet) {
  __u32 hash = 0;
  __be32 ports = 0;
  for (int i = 0; i < 4; i++) hash = stir(hash, bpf_ntohl(packet->source.word[i]));
  for (int i = 0; i < 4; i++) hash = stir(hash, bpf_ntohl(packet->destination.word[i]));
  if (has_ports(packet->protocol) && !packet->unusual)
    bpf_skb_load_bytes(skb, packet->transport, &ports, sizeof ports);
  return stir(hash, bpf_ntohl(ports));
}

// Each slot of the mask draws a lot for the flow. So a path that leaves the mask moves only its own flows.
__noinline __u32 draw_slot(__u32 mask, __u32 flow) {
  __u32 winner = 0, highest = 0;
  for (__u32 slot = 0; slot < PATH_SLOTS && mask >> slot; slot++) {
    __u32 lot = stir(stir(flow, slot + 1), 0);
    if (mask >> slot & 1 && lot >= highest) winner = slot, highest = lot;
  }
  return winner;
}

INLINE struct path *choose_path(struct neighbor *neighbor, const struct packet *packet, __u32 flow) {
  __u8 mask = neighbor->choice[packet->traffic_class >> 2];
  return mask ? &neighbor->paths[draw_slot(mask, flow) % PATH_SLOTS] : NULL;
}
