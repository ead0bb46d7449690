// Direct data may enter a WireGuard device bare: with no header of the link's. WireGuard then picks the peer
// by the packet's destination, and on arrival checks its source, both against its allowed IPs. The map
// `allowed_ips` is a copy of those, by which the programs know the peer too. link/protocol/client/bare
// decides what it holds.
#pragma once
#include "forwarding.h"

// Returns NULL if no peer has the address, or it is passing from one to another.
INLINE const struct allowed_ip *find_allowed_ip(__u32 ifindex, const struct address *address) {
  struct allowed_ip_key key = {.bits = 32 + 128, .ifindex = ifindex, .address = *address};
  const struct allowed_ip *allowed = bpf_map_lookup_elem(&allowed_ips, &key);
  return allowed && allowed->peer_port ? allowed : NULL;
}

__noinline int is_allowed_and_confirmed(const struct address *destination, const struct route *source,
                                        const struct path *path, __u32 role_port) {
  const struct allowed_ip *allowed = destination && path ? find_allowed_ip(path->ifindex, destination) : NULL;
  if (!allowed || !source || !same_address(&allowed->peer, &path->remote)) return false;
  struct bare_source_key key = {.source = source->base,
                                .peer = path->remote,
                                .peer_port = path->port,
                                .role_port = role_port,
                                .length = source->length,
                                .underlay = path->underlay};
  return bpf_map_lookup_elem(&bare_sources, &key) != NULL;
}

// Whether WireGuard would give the packet to the chosen path's peer, and that peer would accept it. The slow
// path makes the copies that an OMNI neighbor has asked for.
INLINE bool goes_bare(const struct forwarding_context *fwd, const struct route *source) {
  return fwd->action == ACTION_DIRECT && fwd->path->bare && !(fwd->slot & COPIED) &&
         is_allowed_and_confirmed(&fwd->packet->destination, source, fwd->path, fwd->port);
}

// The slot of the neighbor's path to this peer of this device, or PATH_SLOTS if it has none.
__noinline __u32 slot_to_peer(const struct neighbor *neighbor, const struct address *peer, __u32 ifindex) {
  for (__u32 slot = 0; neighbor && peer && slot < PATH_SLOTS; slot++) {
    const struct path *path = &neighbor->paths[slot];
    if (path->ifindex == ifindex && same_address(&path->remote, peer)) return slot;
  }
  return PATH_SLOTS;
}

// For a packet with no link-layer header. WireGuard lets a peer use no inner address but its own.
INLINE bool is_from_inner_address(struct __sk_buff *skb) {
  __be32 first;
  return skb->protocol == bpf_htons(ETH_P_IPV6) &&
         !bpf_skb_load_bytes(skb, offsetof(struct ipv6hdr, saddr), &first, sizeof first) &&
         first == bpf_htonl(INNER_PREFIX);
}
