// Sending: these functions wrap a packet for the path that forwarding.h has chosen, and transmit it.
#pragma once
#include "accounting.h"
#include "activity.h"
#include "bypass.h"
#include "encap/formats.h"
#include "forms/send.h"
#include "forwarding.h"
#include "mangle.h"
#include "pod/multicast.h"
#include "encap/omni.h"
#include "wireguard.h"

// A value of tc_index: a program has redirected this packet to the slow path, and it is not from the stack.
#define FOR_SLOW_PATH 0xae80

// Whether this kernel can carry the packet's IP family inside that outer family.
INLINE bool supports_pairing(const struct role *role, bool outer_ipv6, const struct packet *packet) {
  __u8 over_ipv4 = packet->ipv6 ? PAIRING_6IN4 : PAIRING_4IN4,
       over_ipv6 = packet->ipv6 ? PAIRING_6IN6 : PAIRING_4IN6;
  return role->pairings & (outer_ipv6 ? over_ipv6 : over_ipv4);
}

INLINE bool is_omni(const struct role *role) { return role->protocol == PROTOCOL_OMNI; }

INLINE __u32 overhead_on(const struct role *role, const struct path *path) {
  return tunnel_overhead(!is_ipv4(&path->remote)) + (is_omni(role) ? MAX_OAL_BYTES : 0);
}

// The largest inner packet that the path takes whole.
INLINE __u32 room_on(const struct role *role, const struct path *path) {
  return path->mtu - overhead_on(role, path);
}

// `size` is that of the inner packet. DF stays clear on packets within the protocol's minimum path MTU: those
// are sent without a probe, so the underlay may have to fragment them.
INLINE struct outer_fields outer_fields_for_link(const struct forwarding_context *fwd, __u32 size,
                                                 __u8 hop_limit, __u8 traffic_class) {
  bool omni = is_omni(fwd->role);
  __u32 unprobed = omni ? OMNI_MIN_PATH_MTU : AERO_MIN_PATH_MTU;
  return (struct outer_fields){.flow = fwd->traits.flow,
                               .hop_limit = omni ? OMNI_OUTER_HOP_LIMIT : hop_limit,
                               .traffic_class = traffic_class,
                               .dont_fragment = size + overhead_on(fwd->role, fwd->path) > unprobed,
                               .protocol = IPPROTO_UDP,
                               .source_port = fwd->port,
                               .destination_port = fwd->path->port};
}

// Returns NULL if the neighbor has yet to give us a vector, or wants copies on several paths, which the slow
// path makes.
INLINE struct adaptation *adaptation_for(const struct forwarding_context *fwd) {
  struct adaptation *adaptation = fwd->slot & COPIED ? NULL : find_adaptation(fwd->to_number);
  return adaptation && adaptation->outbound->index ? adaptation : NULL;
}

INLINE void count_sent(const struct forwarding_context *fwd) {
  count_hops(fwd);
  note_sent(fwd->to_number, fwd->slot, fwd->packet->length, fwd->role->kind == ROLE_CLIENT);
}

INLINE int transmit_wrapped(struct __sk_buff *skb, const struct forwarding_context *fwd,
                            enum wrapped wrapped) {
  if (wrapped != WRAPPED) return wrapped == UNTOUCHED ? PASS : drop(skb, fwd->port, DROP_KERNEL_REFUSED);
  count_sent(fwd);
  return transmit(fwd->path);
}

// Returns PASS if the packet's path has no form for it.
INLINE int to_form(struct __sk_buff *skb, const struct forwarding_context *fwd, __u32 size) {
  if (fwd->action != ACTION_DIRECT || fwd->slot & COPIED || !fwd->role->pairings) return PASS;
  const struct path_forms *proven = find_forms(fwd->to_number, fwd->slot, fwd->path);
  __u32 form = proven ? choose_form(skb, fwd->path, proven, fwd->packet, size) : 0;
  if (!proven || !form) return PASS;
  if (form == FORM_VXLAN)
    return transmit_wrapped(skb, fwd, vxlan_wrap(skb, fwd->path, fwd->packet, fwd->traits.flow));
  count_sent(fwd);
  return transmit_plain(skb, proven);
}

// The OAL trailer is a checksum of the bytes as they will be on the wire. So a packet first crosses the
// segmentation device, a veth without offloads, where the kernel segments it and completes its checksums.
INLINE int to_oal(struct __sk_buff *skb, const struct forwarding_context *fwd, struct outer_fields fields,
                  __u32 client, bool segmented) {
  struct adaptation *adaptation = adaptation_for(fwd);
  if (!adaptation) return PASS;
  struct oal oal = {.flow = fields.flow,
                    .length = fwd->packet->length,
                    .bulk = adaptation->outbound->bulk,
                    .next_header = next_header_of(fwd->packet),
                    .hop_limit = OAL_HOP_LIMIT};
  if (!oal.bulk && !segmented) {
    __u32 *device = bpf_map_lookup_elem(&segmentation_devices, &client);
    return device ? bpf_redirect(*device, 0) : PASS;
  }
  if (!oal_prepare(skb, &oal)) return PASS;
  enum wrapped wrapped = oal_wrap(skb, fwd->path, &oal, fields);
  return transmit_wrapped(
      skb, fwd,
      wrapped == WRAPPED ? oal_write(skb, fwd->path, adaptation, &oal, fields.traffic_class) : wrapped);
}

INLINE enum wrapped to_format(struct __sk_buff *skb, const struct path *path, const struct format *format,
                              const struct packet *packet, __u32 flow) {
  enum wrapped wrapped =
      tunnel_wrap(skb, path, format->length, outer_fields_for_format(format, packet, flow));
  return wrapped == WRAPPED ? format_write(skb, format, !is_ipv4(&path->remote), packet->ipv6) : wrapped;
}

// Sends a Client's own packet onto the link. Returns PASS if the slow path must send it. Its reasons to drop
// are loop, no_route, kernel_refused, and any for which a Server or Relay on this node refuses the packet.
INLINE int to_link(struct __sk_buff *skb, struct packet *packet, struct attachment *sender,
                   struct role *client, struct route *source, struct route *destination, bool segmented) {
  struct forwarding_context fwd;
  begin_forwarding(&fwd, skb, packet, client, sender->role_port);
  enum step step = route_outbound(&fwd, source, destination);
  if (step != SEND) return drop(skb, fwd.port, fwd.reason);
  if (fwd.unresolved && client->optimize) report_unresolved(skb, packet, sender);

  step = follow_local_hops(&fwd, step);
  if (step == REFUSE && !slow_path_may_refuse(sender->role_port, fwd.now))
    return drop(skb, fwd.port, fwd.reason);
  if (step != SEND) return PASS;

  const struct path *path = fwd.path;
  bool outer_ipv6 = !is_ipv4(&path->remote);
  const struct format *format = fwd.action == ACTION_DIRECT ? find_format(fwd.to_number) : NULL;
  __u32 room = format ? path->mtu - format_overhead(format, path) : room_on(client, path);
  __u32 size = wire_size(skb, packet);
  clamp_mss(skb, packet, fwd.to->room ?: room);
  int verdict = to_form(skb, &fwd, size);
  if (verdict != PASS) return verdict;
  // The clamp leaves room for wrapping, so that a connection still fits when it is relayed.
  bool is_bare = goes_bare(&fwd, source);
  if (is_bare)
    room = path->mtu;
  else if (!path->ifindex || !supports_pairing(client, outer_ipv6, packet) || (format && format->slow))
    return PASS;
  // The path's MTU has shrunk under a connection. Only local senders' segments are shortened: not every
  // kernel can safely change the segment size of a packet that a gateway's GRO has merged from a NIC's
  // buffers.
  if (size > room && skb->gso_size && packet->protocol == IPPROTO_TCP && source->kind == ROUTE_LOCAL) {
    if (shorten_segments(skb, size - room)) return drop(skb, fwd.port, DROP_KERNEL_REFUSED);
    size = wire_size(skb, packet);
  }
  if (size > room) return PASS;
  if (is_bare) return transmit_wrapped(skb, &fwd, WRAPPED);
  if (format) return transmit_wrapped(skb, &fwd, to_format(skb, path, format, packet, fwd.traits.flow));
  struct outer_fields fields = outer_fields_for_link(&fwd, size, packet->hop_limit, packet->traffic_class);
  if (is_omni(client)) return to_oal(skb, &fwd, fields, sender->role_port, segmented);
  return transmit_wrapped(skb, &fwd, tunnel_wrap(skb, path, 0, fields));
}

INLINE int to_slow_path(struct __sk_buff *skb, const struct role *client) {
  skb->tc_index = FOR_SLOW_PATH;
  return bpf_redirect(client->device, 0);
}

INLINE int to_group(struct __sk_buff *skb, struct attachment *pod, const struct role *client) {
  return name_sender(skb, pod) ? to_slow_path(skb, client) : drop(skb, pod->role_port, DROP_LIMIT);
}

// Carries a pod's packet past the stack, if conntrack allows it. PASS leaves it as it was.
INLINE int carry_from_pod(struct __sk_buff *skb, struct packet *packet, struct attachment *pod,
                          struct role *client, struct route *source) {
  struct flow flow = {};
  if (!find_flow(skb, packet, &flow) || !may_bypass(source, &flow)) return PASS;
  struct route *destination = find_route(pod->role_port, &flow.destination);
  if (!destination || !is_on_link(destination)) return to_outside(skb, packet, &flow);
  if (destination->kind == ROUTE_LOCAL) {
    int verdict = destination->ifindex ? into_pod(skb, packet, &flow, destination) : PASS;
    if (verdict != PASS) count_carried(pod->role_port, ACTION_DELIVERED, skb->gso_segs ?: 1, packet->length);
    return verdict;
  }

  // A masqueraded flow enters the link from the node's own prefix.
  if (!same_address(&flow.source, &packet->source)) source = find_route(pod->role_port, &flow.source);
  if (!source || source->kind != ROUTE_LOCAL) return PASS;
  rewrite_as_router(skb, packet, &flow);
  int verdict = to_link(skb, packet, pod, client, source, destination, false);
  if (verdict != PASS) return verdict;
  address_frame(skb, packet, NULL); // Or a pod could pose as another, as the sender of multicast.
  return to_slow_path(skb, client);
}
