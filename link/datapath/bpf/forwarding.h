// Where a data packet goes. The twin of roles/forwarding.ts, with one addition: a hop between two
// stations of this node is taken here, on the maps alone, before the packet is touched.
#pragma once
#include "accounting.h"
#include "choice.h"

#define FORWARD_TIME_SECONDS 30 // draft-templin-aerolink-55 §3.8
#define MAX_ROLES 4          // A Client, a Server, a Relay, and the one that turns out to be last.

enum step { SEND, DELIVER, REFUSE, SLOW_PATH };

struct journey {
  const struct packet *packet;
  struct role *role; // The one that has the packet now, and its port.
  __u32 port;
  __u32 now;
  struct traits traits;
  __u32 segments; // Taken first: the kernel forgets the number when a packet's headers change size.
  struct neighbor *from; // Who gave it to this station.
  struct neighbor *to;   // After SEND, with the path that was chosen.
  struct path *path;
  __u32 to_number, slot;
  __u8 reason; // After REFUSE.
  __u8 action;
  bool unresolved;
  // What to count, once the kernel has carried it all the way.
  struct {
    __u16 port, action;
  } visits[MAX_ROLES];
};

INLINE void begin_journey(struct journey *j, struct __sk_buff *skb, const struct packet *packet,
                          struct role *role, __u32 port) {
  *j = (struct journey){.packet = packet,
                        .role = role,
                        .port = port,
                        .now = seconds_now(),
                        .traits = traits_of(skb, packet, role->protocol == PROTOCOL_OMNI),
                        .segments = skb->gso_segs ?: 1};
}

INLINE enum step refuse(struct journey *j, __u8 reason) {
  j->reason = reason;
  return REFUSE;
}

INLINE enum step send_to(struct journey *j, __u32 neighbor, __u8 action) {
  j->to = find_neighbor(neighbor);
  j->to_number = neighbor;
  j->action = action;
  __u8 mask = j->to ? j->to->choice[j->packet->traffic_class >> 2] : 0;
  if (!mask) return refuse(j, DROP_NO_ROUTE);
  j->slot = choose_slot(neighbor, mask, &j->traits);
  j->path = &j->to->paths[j->slot % PATH_SLOTS];
  return SEND;
}

// The sender enforces its own time limits, so that they hold while its agent is down. The clocks
// that write these times differ by a tick, so one may be ahead of `now`.
INLINE bool is_fresh(__u32 used_at, __u32 now) { return (__s32)(now - used_at) < FORWARD_TIME_SECONDS; }

INLINE enum step route_outbound(struct journey *j, const struct route *source, struct route *destination) {
  if (destination->kind == ROUTE_LOCAL || destination->kind == source->kind) return refuse(j, DROP_LOOP);
  if (source->kind == ROUTE_OUTSIDE) return send_to(j, source->neighbor, ACTION_RELAYED);
  if (destination->kind == ROUTE_OUTSIDE) return send_to(j, j->role->default_neighbor, ACTION_RELAYED);
  struct grant_key key = {source->base, source->length, destination->neighbor};
  __u32 *granted = destination->forward && is_fresh(destination->forwarded_at, j->now)
                       ? bpf_map_lookup_elem(&grants, &key)
                       : NULL;
  j->unresolved = !granted || !is_fresh(*granted, j->now);
  if (granted && !j->unresolved && send_to(j, destination->neighbor, ACTION_DIRECT) == SEND &&
      j->path->proven) {
    touch(granted, j->now);
    touch(&destination->forwarded_at, j->now);
    return SEND;
  }
  return send_to(j, j->role->default_neighbor, ACTION_RELAYED);
}

INLINE enum step route_transit(struct journey *j, __u32 from, struct route *destination) {
  if (!destination || !destination->forward) {
    if (j->from->trusted) return refuse(j, DROP_NO_ROUTE);
    return send_to(j, j->role->default_neighbor, ACTION_FORWARDED);
  }
  if (j->from->trusted && j->role->default_neighbor) {
    const struct neighbor *next = find_neighbor(destination->neighbor);
    if (next && next->trusted) return refuse(j, DROP_NO_ROUTE);
  }
  if (destination->neighbor == from) return refuse(j, DROP_LOOP);
  if (j->from->cluster_id && !destination->length) return refuse(j, DROP_NO_ROUTE);
  if (send_to(j, destination->neighbor, ACTION_FORWARDED) != SEND) return REFUSE;
  if (j->from->cluster_id && j->to->cluster_id) {
    if (j->from->cluster_id == j->to->cluster_id) return refuse(j, DROP_LOOP);
    if (!j->from->transit || !j->to->transit) return refuse(j, DROP_NO_ROUTE);
  }
  touch(&destination->forwarded_at, j->now);
  return SEND;
}

INLINE bool may_send_from(struct journey *j, __u32 from) {
  if (j->from->cluster_id) return is_in_cluster(j->port, j->from->cluster_id, &j->packet->source);
  struct route *source = find_route(j->port, &j->packet->source);
  if (!source || !source->accept || source->neighbor != from) return false;
  touch(&source->accepted_at, j->now);
  return true;
}

INLINE enum step route_inbound(struct journey *j, __u32 from, struct route *destination) {
  bool leaves_link = destination && destination->kind == ROUTE_OUTSIDE && destination->neighbor == from;
  if (!j->from->trusted && !leaves_link && !may_send_from(j, from)) return refuse(j, DROP_FORGED_SOURCE);

  if (j->role->kind != ROLE_CLIENT) return route_transit(j, from, destination);
  if (!destination || (destination->kind != ROUTE_LOCAL && !leaves_link)) return refuse(j, DROP_NO_ROUTE);
  j->action = ACTION_DELIVERED;
  return DELIVER;
}

// A packet reaches the journey's station from this endpoint: checks its origin, then routes it.
INLINE enum step arrive(struct journey *j, const struct address *address, __u16 port) {
  __u32 from = find_origin(j->port, address, port);
  j->from = find_neighbor(from);
  if (!j->from) return refuse(j, DROP_UNKNOWN_NEIGHBOR);
  struct route *destination = find_route(j->port, &j->packet->destination);
  enum step step = route_inbound(j, from, destination);
  return step == REFUSE && destination && destination->departed ? SLOW_PATH : step;
}

// Follows the first station's decision through any others of this node.
INLINE enum step cross_node(struct journey *j, enum step step) {
#pragma unroll
  for (int i = 0; i < MAX_ROLES; i++) {
    j->visits[i].port = j->port;
    j->visits[i].action = j->action;
    if (step != SEND || !j->path->on_node) return step;
    if (i == MAX_ROLES - 1) break;
    __u16 from_port = j->port;
    j->port = j->path->port;
    j->role = find_role(j->port);
    if (!j->role || !find_underlay(j->port, &j->path->remote)) return SLOW_PATH;
    step = arrive(j, &j->path->local, from_port);
  }
  return refuse(j, DROP_LOOP);
}

INLINE void count_journey(const struct journey *j) {
#pragma unroll
  for (int i = 0; i < MAX_ROLES; i++) {
    if (!j->visits[i].port) break;
    count_carried(j->visits[i].port, j->visits[i].action, j->segments, j->packet->length);
  }
}
