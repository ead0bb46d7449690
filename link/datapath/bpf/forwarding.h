// This file decides where a data packet goes. It must agree with link/protocol/forwarding, and adds one
// thing: a hop between two roles of this node is taken here, on the maps alone, before the packet is touched.
#pragma once
#include "accounting.h"
#include "choice.h"

#define FORWARD_TIME_SECONDS 30 // draft-templin-aerolink-55 §3.8
#define MAX_ROLES 4             // A Client, a Server, a Relay, and the one that turns out to be last.

enum step { SEND, DELIVER, REFUSE, SLOW_PATH };

// The state of one packet's forwarding decision, as it passes through the roles of this node.
struct forwarding_context {
  const struct packet *packet;
  struct role *role; // The role that has the packet now, and its port.
  __u32 port;
  __u32 now;
  struct traits traits;
  __u32 segments;        // Taken first: the kernel forgets the number when a packet's headers change size.
  struct neighbor *from; // The neighbor that gave it to this role.
  struct neighbor *to;   // After SEND, with the path that was chosen.
  struct path *path;
  __u32 to_number, slot;
  __u8 reason; // After REFUSE.
  __u8 action;
  bool unresolved;
  // The roles that it has crossed. They count it only if the kernel carries it all the way.
  struct {
    __u16 port, action;
  } hops[MAX_ROLES];
};

INLINE void begin_forwarding(struct forwarding_context *fwd, struct __sk_buff *skb,
                             const struct packet *packet, struct role *role, __u32 port) {
  *fwd = (struct forwarding_context){.packet = packet,
                                     .role = role,
                                     .port = port,
                                     .now = seconds_now(),
                                     .traits = traits_of(skb, packet, role->protocol == PROTOCOL_OMNI),
                                     .segments = skb->gso_segs ?: 1};
}

INLINE enum step refuse(struct forwarding_context *fwd, __u8 reason) {
  fwd->reason = reason;
  return REFUSE;
}

INLINE enum step send_to(struct forwarding_context *fwd, __u32 neighbor, __u8 action) {
  fwd->to = find_neighbor(neighbor);
  fwd->to_number = neighbor;
  fwd->action = action;
  __u8 mask = fwd->to ? fwd->to->choice[fwd->packet->traffic_class >> 2] : 0;
  if (!mask) return refuse(fwd, DROP_NO_ROUTE);
  fwd->slot = choose_slot(neighbor, mask, &fwd->traits);
  fwd->path = &fwd->to->paths[fwd->slot % PATH_SLOTS];
  return SEND;
}

// The sender enforces its own time limits, so that they hold while its agent is down. The clocks
// that write these times differ by a tick, so one may be ahead of `now`.
INLINE bool is_fresh(__u32 used_at, __u32 now) { return (__s32)(now - used_at) < FORWARD_TIME_SECONDS; }

INLINE enum step route_outbound(struct forwarding_context *fwd, const struct route *source,
                                struct route *destination) {
  if (destination->kind == ROUTE_LOCAL || destination->kind == source->kind) return refuse(fwd, DROP_LOOP);
  if (source->kind == ROUTE_OUTSIDE) return send_to(fwd, source->neighbor, ACTION_RELAYED);
  if (destination->kind == ROUTE_OUTSIDE) return send_to(fwd, fwd->role->default_neighbor, ACTION_RELAYED);
  struct grant_key key = {source->base, source->length, destination->neighbor};
  __u32 *granted = destination->forward && is_fresh(destination->forwarded_at, fwd->now)
                       ? bpf_map_lookup_elem(&grants, &key)
                       : NULL;
  fwd->unresolved = !granted || !is_fresh(*granted, fwd->now);
  if (granted && !fwd->unresolved && send_to(fwd, destination->neighbor, ACTION_DIRECT) == SEND &&
      fwd->path->proven) {
    touch(granted, fwd->now);
    touch(&destination->forwarded_at, fwd->now);
    return SEND;
  }
  return send_to(fwd, fwd->role->default_neighbor, ACTION_RELAYED);
}

INLINE enum step route_transit(struct forwarding_context *fwd, __u32 from, struct route *destination) {
  if (!destination || !destination->forward) {
    if (fwd->from->trusted) return refuse(fwd, DROP_NO_ROUTE);
    return send_to(fwd, fwd->role->default_neighbor, ACTION_FORWARDED);
  }
  if (fwd->from->trusted && fwd->role->default_neighbor) {
    const struct neighbor *next = find_neighbor(destination->neighbor);
    if (next && next->trusted) return refuse(fwd, DROP_NO_ROUTE);
  }
  if (destination->neighbor == from) return refuse(fwd, DROP_LOOP);
  if (fwd->from->cluster_id && !destination->length) return refuse(fwd, DROP_NO_ROUTE);
  if (send_to(fwd, destination->neighbor, ACTION_FORWARDED) != SEND) return REFUSE;
  if (fwd->from->cluster_id && fwd->to->cluster_id) {
    if (fwd->from->cluster_id == fwd->to->cluster_id) return refuse(fwd, DROP_LOOP);
    if (!fwd->from->transit || !fwd->to->transit) return refuse(fwd, DROP_NO_ROUTE);
  }
  touch(&destination->forwarded_at, fwd->now);
  return SEND;
}

INLINE bool may_send_from(struct forwarding_context *fwd, __u32 from) {
  if (fwd->from->cluster_id) return is_in_cluster(fwd->port, fwd->from->cluster_id, &fwd->packet->source);
  struct route *source = find_route(fwd->port, &fwd->packet->source);
  if (!source || !source->accept || source->neighbor != from) return false;
  touch(&source->accepted_at, fwd->now);
  return true;
}

INLINE enum step route_inbound(struct forwarding_context *fwd, __u32 from, struct route *destination) {
  bool leaves_link = destination && destination->kind == ROUTE_OUTSIDE && destination->neighbor == from;
  if (!fwd->from->trusted && !leaves_link && !may_send_from(fwd, from))
    return refuse(fwd, DROP_FORGED_SOURCE);

  if (fwd->role->kind != ROLE_CLIENT) return route_transit(fwd, from, destination);
  if (!destination || (destination->kind != ROUTE_LOCAL && !leaves_link)) return refuse(fwd, DROP_NO_ROUTE);
  fwd->action = ACTION_DELIVERED;
  return DELIVER;
}

// The packet has reached `fwd->role` from the neighbor of this number. Checks the sender, and routes the
// packet.
INLINE enum step route_arrival(struct forwarding_context *fwd, __u32 from) {
  fwd->from = find_neighbor(from);
  if (!fwd->from) return refuse(fwd, DROP_UNKNOWN_NEIGHBOR);
  struct route *destination = find_route(fwd->port, &fwd->packet->destination);
  enum step step = route_inbound(fwd, from, destination);
  return step == REFUSE && destination && destination->departed ? SLOW_PATH : step;
}

// Follows the first role's decision through any other roles of this node.
INLINE enum step follow_local_hops(struct forwarding_context *fwd, enum step step) {
#pragma unroll
  for (int i = 0; i < MAX_ROLES; i++) {
    fwd->hops[i].port = fwd->port;
    fwd->hops[i].action = fwd->action;
    if (step != SEND || !fwd->path->on_node) return step;
    if (i == MAX_ROLES - 1) break;
    __u16 from_port = fwd->port;
    fwd->port = fwd->path->port;
    fwd->role = find_role(fwd->port);
    if (!fwd->role || !find_underlay(fwd->port, &fwd->path->remote)) return SLOW_PATH;
    step = route_arrival(fwd, find_origin(fwd->port, &fwd->path->local, from_port));
  }
  return refuse(fwd, DROP_LOOP);
}

INLINE void count_hops(const struct forwarding_context *fwd) {
#pragma unroll
  for (int i = 0; i < MAX_ROLES; i++) {
    if (!fwd->hops[i].port) break;
    count_carried(fwd->hops[i].port, fwd->hops[i].action, fwd->segments, fwd->packet->length);
  }
}
