// Where a data packet goes. The twin of roles/forwarding.ts, with one addition: a hop between two
// stations of this node is taken here, on the maps alone, before the packet is touched.
#pragma once
#include "accounting.h"

#define FORWARD_TIME_SECONDS 30 // draft-templin-aerolink-55 §3.8
#define MAX_STATIONS 4          // A Client, a Server, a Relay, and the one that turns out to be last.

enum step { SEND, DELIVER, REFUSE, SLOW_PATH };

struct journey {
  struct station *station; // The one that has the packet now, and its port.
  __u32 port;
  __u32 now;
  struct path *from;   // The path that it reached this station by.
  struct path *path;   // After SEND.
  struct route *local; // After DELIVER.
  __u8 reason;         // After REFUSE.
  __u8 action;
  bool unresolved;
  // What to count, once the kernel has carried it all the way.
  struct {
    __u16 port, action;
  } visits[MAX_STATIONS];
};

INLINE enum step refuse(struct journey *j, __u8 reason) {
  j->reason = reason;
  return REFUSE;
}

INLINE enum step send_by(struct journey *j, __u32 path, __u8 action) {
  j->path = find_path(path);
  j->action = action;
  return j->path ? SEND : refuse(j, DROP_NO_ROUTE);
}

// The sender enforces its own time limits, so that they hold while its agent is down. The clocks
// that write these times differ by a tick, so one may be ahead of `now`.
INLINE bool is_fresh(__u32 used_at, __u32 now) { return (__s32)(now - used_at) < FORWARD_TIME_SECONDS; }

INLINE enum step route_outbound(struct journey *j, const struct route *source, struct route *destination) {
  if (destination->kind == ROUTE_LOCAL || destination->kind == source->kind) return refuse(j, DROP_LOOP);
  if (source->kind == ROUTE_OUTSIDE) return send_by(j, source->path, ACTION_RELAYED);
  if (destination->kind == ROUTE_OUTSIDE) return send_by(j, j->station->default_path, ACTION_RELAYED);
  struct grant_key key = {source->base, source->length, destination->path};
  __u32 *granted = destination->forward && is_fresh(destination->forwarded_at, j->now)
                       ? bpf_map_lookup_elem(&grants, &key)
                       : NULL;
  j->unresolved = !granted || !is_fresh(*granted, j->now);
  if (granted && !j->unresolved && send_by(j, destination->path, ACTION_DIRECT) == SEND && j->path->proven) {
    touch(granted, j->now);
    touch(&destination->forwarded_at, j->now);
    return SEND;
  }
  return send_by(j, j->station->default_path, ACTION_RELAYED);
}

INLINE enum step route_transit(struct journey *j, __u32 from, struct route *destination) {
  if (destination && destination->forward) {
    if (destination->path == from) return refuse(j, DROP_LOOP);
    touch(&destination->forwarded_at, j->now);
    return send_by(j, destination->path, ACTION_FORWARDED);
  }
  return j->from->trusted ? refuse(j, DROP_NO_ROUTE) : send_by(j, j->station->default_path, ACTION_FORWARDED);
}

// A packet reaches the journey's station from this endpoint: checks its origin, then routes it.
INLINE enum step arrive(struct journey *j, const struct packet *packet, const struct address *address,
                        __u16 port) {
  struct origin_key key = {*address, port, j->port};
  __u32 *origin = bpf_map_lookup_elem(&origins, &key);
  __u32 from = origin ? *origin : 0;
  j->from = find_path(from);
  if (!j->from) return refuse(j, DROP_UNKNOWN_NEIGHBOR);
  struct route *destination = find_route(j->port, &packet->destination);
  bool leaves_link = destination && destination->kind == ROUTE_OUTSIDE && destination->path == from;
  if (!j->from->trusted && !leaves_link) {
    struct route *source = find_route(j->port, &packet->source);
    if (!source || !source->accept || source->path != from) return refuse(j, DROP_FORGED_SOURCE);
    touch(&source->accepted_at, j->now);
  }

  if (j->station->role != ROLE_CLIENT) return route_transit(j, from, destination);
  if (!destination || (destination->kind != ROUTE_LOCAL && !leaves_link)) return refuse(j, DROP_NO_ROUTE);
  j->local = destination;
  j->action = ACTION_DELIVERED;
  return DELIVER;
}

// Follows the first station's decision through any others of this node.
INLINE enum step cross_node(struct journey *j, const struct packet *packet, enum step step) {
#pragma unroll
  for (int i = 0; i < MAX_STATIONS; i++) {
    j->visits[i].port = j->port;
    j->visits[i].action = j->action;
    if (step != SEND || !j->path->on_node) return step;
    if (i == MAX_STATIONS - 1) break;
    __u16 from_port = j->port;
    j->port = j->path->port;
    j->station = find_station(j->port);
    if (!j->station) return SLOW_PATH;
    step = arrive(j, packet, &j->path->local, from_port);
  }
  return refuse(j, DROP_LOOP);
}

INLINE void count_journey(struct __sk_buff *skb, const struct journey *j, const struct packet *packet) {
  __u32 packets = skb->gso_segs ?: 1;
#pragma unroll
  for (int i = 0; i < MAX_STATIONS; i++) {
    if (!j->visits[i].port) break;
    count_carried(j->visits[i].port, j->visits[i].action, packets, packet->length);
  }
}
