// This file reads and writes VXLAN framing (RFC 7348). It is used only because GRO and network cards know it:
// the network identifier and the inner Ethernet header are constants, and say nothing.
#pragma once
#include "../encap/formats.h"

#define VXLAN_HAS_IDENTIFIER 0x08000000
#define VXLAN_IDENTIFIER 1

struct vxlan_header {
  __be32 flags, identifier;
  struct ethhdr frame;
} __attribute__((packed));

INLINE __u32 vxlan_overhead(const struct path *path) {
  return tunnel_overhead(!is_ipv4(&path->remote)) + sizeof(struct vxlan_header);
}

INLINE struct vxlan_header vxlan_header_for(const struct packet *packet) {
  return (struct vxlan_header){bpf_htonl(VXLAN_HAS_IDENTIFIER),
                               bpf_htonl(VXLAN_IDENTIFIER << 8),
                               {ROUTER_MAC, ROUTER_MAC, bpf_htons(packet->ipv6 ? ETH_P_IPV6 : ETH_P_IP)}};
}

__noinline int vxlan_wrap(struct __sk_buff *skb, const struct path *path, const struct packet *packet,
                          __u32 flow) {
  if (!path || !packet) return UNTOUCHED;
  struct outer_fields fields = {.flow = flow,
                                .hop_limit = FORMAT_HOP_LIMIT,
                                .traffic_class = packet->traffic_class,
                                .dont_fragment = true,
                                .protocol = IPPROTO_UDP,
                                .source_port = entropy_port(flow),
                                .destination_port = path->port + VXLAN_PORT_OFFSET,
                                .ends_in_ethernet = true};
  enum wrapped wrapped = tunnel_wrap(skb, path, sizeof(struct vxlan_header), fields);
  if (wrapped != WRAPPED) return wrapped;
  struct vxlan_header header = vxlan_header_for(packet);
  __u32 offset = ETH_HLEN + tunnel_overhead(!is_ipv4(&path->remote));
  return bpf_skb_store_bytes(skb, offset, &header, sizeof header, 0) ? DAMAGED : WRAPPED;
}

// Whether the header before the parsed inner packet is the one that `vxlan_wrap` writes.
INLINE bool vxlan_matches(struct __sk_buff *skb, const struct packet *packet) {
  struct vxlan_header found, expected = vxlan_header_for(packet);
  return !bpf_skb_load_bytes(skb, packet->offset - sizeof found, &found, sizeof found) &&
         found.flags == expected.flags && found.identifier == expected.identifier &&
         found.frame.h_proto == expected.frame.h_proto;
}
