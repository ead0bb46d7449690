// The bypass does for a packet of an established flow what the host's stack would: it applies NAT and routes.
#pragma once
#include "accounting.h"
#include "conntrack.h"
#include "mangle.h"

INLINE bool is_on_link(const struct route *route) { return route && route->kind != ROUTE_OUTSIDE; }

INLINE bool is_local_pod(const struct route *route) {
  return route && route->kind == ROUTE_LOCAL && route->ifindex;
}

// Whether this end of the flow lets it skip the stack. A pod that a policy selects does until the rules
// change.
INLINE bool may_bypass(const struct route *end, const struct flow *flow) {
  return !end->via_stack || (end->via_stack == STACK_POLICY && flow->is_judged);
}

// Decrements the hop limit, and applies the flow's NAT.
FLOW_STEP int rewrite_as_router(struct __sk_buff *skb, struct packet *packet, const struct flow *flow) {
  if (!packet || !flow) return 0;
  decrement_hop_limit(skb, packet);
  if (!flow->is_translated) return 0;
  replace_addresses(skb, packet, &flow->source, &flow->destination);
  replace_ports(skb, packet, flow->ports, flow->translated_ports);
  return 0;
}

INLINE int into_pod(struct __sk_buff *skb, struct packet *packet, const struct flow *flow,
                    const struct route *pod) {
  if (!may_bypass(pod, flow)) return PASS;
  rewrite_as_router(skb, packet, flow);
  address_frame(skb, packet, pod->mac);
  return bpf_redirect_peer(pod->ifindex, 0);
}

// Returns the device that the node's routes would send the packet to, or 0 if they would not or it does not
// fit. `next_hop` may be NULL.
FLOW_STEP __u32 find_exit(struct __sk_buff *skb, const struct packet *packet, const struct flow *flow,
                          struct bpf_redir_neigh *next_hop) {
  if (!packet || !flow) return 0;
  // As in the stack, the destination is translated before routing and the source after it.
  struct bpf_fib_lookup query = {.family = packet->ipv6 ? AF_INET6 : AF_INET,
                                 .l4_protocol = packet->protocol,
                                 .sport = flow->ports[0],
                                 .dport = flow->translated_ports[1],
                                 .tot_len = wire_size(skb, packet),
                                 .ifindex = skb->ifindex};
  if (packet->ipv6) {
    __builtin_memcpy(query.ipv6_src, &packet->source, sizeof query.ipv6_src);
    __builtin_memcpy(query.ipv6_dst, &flow->destination, sizeof query.ipv6_dst);
  } else {
    query.tos = packet->traffic_class;
    query.ipv4_src = packet->source.word[3];
    query.ipv4_dst = flow->destination.word[3];
  }
  long result = bpf_fib_lookup(skb, &query, sizeof query, 0);
  if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH) return 0;
  if (next_hop) {
    next_hop->nh_family = query.family;
    __builtin_memcpy(next_hop->ipv6_nh, query.ipv6_dst,
                     sizeof next_hop->ipv6_nh); // Or the IPv4 one, in its start.
  }
  return query.ifindex;
}

// For a flow with one end off the link. Only calls to a NodePort, a load balancer or a host port are carried.
INLINE int to_outside(struct __sk_buff *skb, struct packet *packet, const struct flow *flow) {
  struct bpf_redir_neigh next_hop = {};
  __u32 exit = flow->has_dnat ? find_exit(skb, packet, flow, &next_hop) : 0;
  if (!exit || find_attachment(exit)) return PASS;
  rewrite_as_router(skb, packet, flow);
  return bpf_redirect_neigh(exit, &next_hop, sizeof next_hop, 0);
}

// The two functions below run on top of the underlay's program, whose frame leaves them little stack.
struct carried {
  struct packet packet;
  struct flow flow;
};

SCRATCH(carried_packets, struct carried);

// Returns NULL if the frame needs the stack.
INLINE struct carried *find_carried(struct __sk_buff *skb) {
  struct carried *it = bpf_map_lookup_elem(&carried_packets, &(__u32){0});
  return it && parse_frame(skb, &it->packet) && find_flow(skb, &it->packet, &it->flow) ? it : NULL;
}

// For a frame that the link has delivered to this Client. PASS leaves it as it was.
FLOW_STEP int carry_from_link(struct __sk_buff *skb, __u32 role_port) {
  struct carried *it = find_carried(skb);
  if (!it) return PASS;
  const struct route *destination = find_route(role_port, &it->flow.destination);
  if (is_local_pod(destination)) return into_pod(skb, &it->packet, &it->flow, destination);
  return is_on_link(destination) ? PASS : to_outside(skb, &it->packet, &it->flow);
}

// Hands an unwrapped frame to its pod, or else to the stack. It enters the stack by the TAP device, which the
// replies leave by, and so satisfies a strict rp_filter.
INLINE int from_link(struct __sk_buff *skb, __u32 port, const struct role *client) {
  int verdict = carry_from_link(skb, port);
  return verdict == PASS ? bpf_redirect(client->device, BPF_F_INGRESS) : verdict;
}

// For a frame on an underlay that is in no tunnel: the other direction of `to_outside`.
FLOW_STEP int carry_from_outside(struct __sk_buff *skb) {
  struct carried *it = skb->pkt_type == PACKET_HOST && !skb->vlan_present ? find_carried(skb) : NULL;
  __u32 exit = it && it->flow.has_dnat ? find_exit(skb, &it->packet, &it->flow, NULL) : 0;
  const struct attachment *device = exit ? find_attachment(exit) : NULL;
  // Only the link vouches for a source on the link.
  if (!it || !device || is_on_link(find_route(device->role_port, &it->packet.source))) return PASS;
  const struct route *destination = find_route(device->role_port, &it->flow.destination);
  if (is_local_pod(destination)) return into_pod(skb, &it->packet, &it->flow, destination);
  const struct role *client = find_role(device->role_port);
  if (!client || client->device != exit) return PASS;
  rewrite_as_router(skb, &it->packet, &it->flow);
  address_frame(skb, &it->packet, NULL);
  return bpf_redirect(exit, 0);
}
