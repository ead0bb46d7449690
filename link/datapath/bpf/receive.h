// Receiving: these functions take a packet from an underlay device, check it, and deliver or forward it.
#pragma once
#include "forms/receive.h"
#include "send.h"

// Unwraps a configured tunnel's packet, and gives it to the stack by the tunnel's device.
INLINE int out_of_tunnel(struct __sk_buff *skb, const struct outer *outer, const struct packet *packet,
                         const struct listener *listener) {
  __u32 segments = skb->gso_segs ?: 1;
  if (!is_in_tunnel_range(listener->device, true, &packet->source) ||
      !is_in_tunnel_range(listener->device, false, &packet->destination))
    return PASS;
  // A kernel that cannot unwrap across families leaves the packet as it was.
  if (!tunnel_unwrap(skb, outer, packet)) return PASS;
  struct packet inner = *packet;
  inner.offset = ETH_HLEN;
  inherit_congestion(skb, &inner, outer->traffic_class);
  count_carried(listener->role_port, ACTION_FORWARDED, segments, packet->length);
  address_frame(skb, packet, NULL);
  return bpf_redirect(listener->device, BPF_F_INGRESS);
}

// Returns the GRO device that the packet must cross, or 0. To keep a flow in order, either all of its
// segments cross it or none does. IP in IP needs none, since the underlay's own GRO merges that. In UDP, only
// a virtual underlay delivers packets that are merged already.
INLINE __u32 gro_device_for(struct __sk_buff *skb, const struct outer *outer, const struct packet *packet,
                            __u32 role_port) {
  struct gro_device_key key = {role_port, skb->ifindex};
  bool is_unmerged = outer->protocol == IPPROTO_UDP && packet->protocol == IPPROTO_TCP && !skb->gso_size;
  __u32 *entry = is_unmerged ? bpf_map_lookup_elem(&gro_devices, &key) : NULL;
  return entry ? *entry : 0;
}

// Unwraps a packet that has reached its Client.
INLINE int deliver(struct __sk_buff *skb, const struct outer *outer, struct packet *packet,
                   struct forwarding_context *fwd) {
  __u32 gro_device = gro_device_for(skb, outer, packet, fwd->port);
  if (fwd->from->room) clamp_mss(skb, packet, fwd->from->room);
  inherit_congestion(skb, packet, outer->traffic_class);
  if (!tunnel_unwrap(skb, outer, packet)) return drop(skb, fwd->port, DROP_KERNEL_REFUSED);
  count_hops(fwd);
  if (gro_device) oal_trim(skb, packet);
  address_frame(skb, packet, NULL);
  return gro_device ? bpf_redirect(gro_device, 0) : from_link(skb, fwd->port, fwd->role);
}

// Forwards a packet to the next neighbor by rewriting its outer headers. An OMNI packet keeps its kind of
// header, so that its length does not change. Every neighbor accepts the kind with a trailer.
INLINE int forward_wrapped(struct __sk_buff *skb, struct outer *outer, const struct forwarding_context *fwd,
                           struct oal *oal) {
  const struct path *path = fwd->path;
  __u32 size = wire_size(skb, fwd->packet);
  if (!path->ifindex || size > room_on(fwd->role, path)) return PASS;
  struct adaptation *adaptation = is_omni(fwd->role) ? adaptation_for(fwd) : NULL;
  if (is_omni(fwd->role) && (!adaptation || oal->bulk > adaptation->outbound->bulk || oal->hop_limit <= 1))
    return PASS;
  struct outer_fields fields = outer_fields_for_link(fwd, size, outer->hop_limit, outer->traffic_class);
  enum wrapped wrapped = tunnel_rewrap(skb, outer, path, fields);
  if (wrapped != WRAPPED || !adaptation) return transmit_wrapped(skb, fwd, wrapped);
  oal->hop_limit--;
  oal->flow = fields.flow;
  return transmit_wrapped(skb, fwd, oal_write(skb, path, adaptation, oal, fields.traffic_class));
}

// The parsed headers of an arriving packet.
struct arrival {
  struct outer outer;
  struct packet packet;
  struct oal oal;
  struct form_origin origin;
};

SCRATCH(arrivals, struct arrival);

// In a function of its own, the key gives its place on the stack back.
INLINE struct arrival *scratch_arrival(void) { return bpf_map_lookup_elem(&arrivals, &(__u32){0}); }

// The role that an arriving packet is addressed to.
struct receiver {
  struct role *role;
  __u32 port;
  __u32 sender_port;               // With the outer source address, this identifies the neighbor.
  const struct listener *listener; // NULL if the packet came to the role's own port.
};

enum match { NO_RECEIVER, WRONG_DEVICE, MATCHED, IN_VXLAN };

// Finds the role by its own UDP port or its VXLAN port, or else by a listener for one of the other tunnel
// formats.
INLINE enum match find_receiver(struct __sk_buff *skb, bool bare, bool exclusive, struct outer *outer,
                                struct receiver *to) {
  if (is_for_vlan(skb) || !tunnel_parse_outer(skb, bare ? 0 : ETH_HLEN, outer)) return NO_RECEIVER;
  to->port = bpf_ntohs(outer->port.destination);
  to->sender_port = bpf_ntohs(outer->port.source);
  to->role = outer->protocol == IPPROTO_UDP ? find_role(to->port) : NULL;
  __u32 vxlan_receiver = to->role || exclusive ? 0 : find_vxlan_receiver(outer);
  if (vxlan_receiver) {
    to->port = vxlan_receiver;
    return IN_VXLAN;
  }
  to->listener = to->role || exclusive ? NULL : find_listener(outer);
  if (to->listener) {
    // At a link's listener, a neighbor is known by its address, and every Client has the same port.
    to->port = to->sender_port = to->listener->role_port;
    to->role = find_role(to->port);
  } else {
    struct underlay *underlay = to->role ? find_underlay(to->port, &outer->destination) : NULL;
    if (!underlay) return NO_RECEIVER;
    if (underlay->encrypted && underlay->ifindex != skb->ifindex) return WRONG_DEVICE;
  }
  return to->role ? MATCHED : NO_RECEIVER;
}

// The verdict on a packet that is for no role. An `exclusive` device has no link-layer header.
INLINE int not_for_a_role(struct __sk_buff *skb, bool bare, bool exclusive) {
  if (exclusive) return drop_at(skb, 0, NO_ROLE, DROP_UNSUPPORTED);
  return bare ? PASS : carry_from_outside(skb);
}

// Parses the encapsulation and the inner packet. Returns false unless that is plain unicast data which
// this kernel can carry.
INLINE bool parse_payload(struct __sk_buff *skb, bool bare, bool omni, const struct receiver *to,
                          struct arrival *arrival) {
  const struct outer *outer = &arrival->outer;
  const struct listener *listener = to->listener;
  struct packet *packet = &arrival->packet;
  struct oal *oal = &arrival->oal;
  // Make room for an Ethernet header, which only a pod's veth or the TAP device will read.
  if (bare && bpf_skb_change_head(skb, ETH_HLEN, 0)) return false;
  *oal = (struct oal){};
  if (omni && !oal_parse(skb, ETH_HLEN + tunnel_overhead(outer->ipv6), oal)) return false;
  struct shim shim = omni ? shim_of(oal) : (struct shim){listener ? listener->format->length : 0, 0};
  return tunnel_parse_inner(skb, outer, shim, packet) && supports_pairing(to->role, outer->ipv6, packet) &&
         !is_multicast(&packet->destination) && (!listener || listener_admits(skb, listener, outer, packet));
}

// Whether an OMNI packet is in a window of the neighbor that sent it, and has the right trailer.
INLINE bool is_valid_omni(struct __sk_buff *skb, const struct receiver *to, struct arrival *arrival) {
  const struct packet *packet = &arrival->packet;
  struct oal *oal = &arrival->oal;
  __u32 neighbor = find_origin(to->port, &arrival->outer.source, to->sender_port);
  oal->length = packet->length;
  return oal->next_header == next_header_of(packet) && oal_verify(skb, neighbor, packet->offset, oal);
}

// Checks that the sender may use the inner source, and then delivers or forwards the packet.
INLINE int route_on_link(struct __sk_buff *skb, const struct receiver *to, struct arrival *arrival) {
  struct outer *outer = &arrival->outer;
  struct packet *packet = &arrival->packet;
  struct forwarding_context fwd;
  begin_forwarding(&fwd, skb, packet, to->role, to->port);
  __u32 from = find_origin(to->port, &outer->source, to->sender_port);
  enum step step = route_arrival(&fwd, from);
  if (step == DELIVER || step == SEND) note_received(from, slot_between(fwd.from, outer, to->sender_port));
  step = follow_local_hops(&fwd, step);
  if (step == DELIVER && supports_pairing(fwd.role, outer->ipv6, packet))
    return deliver(skb, outer, packet, &fwd);
  if (step == REFUSE && !slow_path_may_refuse(to->port, fwd.now))
    return drop_at(skb, packet->offset, fwd.port, fwd.reason);
  if (step != SEND || to->listener) return PASS;
  return forward_wrapped(skb, outer, &fwd, &arrival->oal);
}

// A `bare` device has no link-layer header. An `exclusive` one belongs to a role, and takes no other traffic.
// For a role's packet, PASS leads to that role's UDP socket, and so to the slow path.
INLINE int from_underlay(struct __sk_buff *skb, bool bare, bool exclusive) {
  struct arrival *arrival = scratch_arrival();
  if (!arrival) return not_for_a_role(skb, bare, exclusive);
  struct receiver to;
  enum match match = find_receiver(skb, bare, exclusive, &arrival->outer, &to);
  // A role may have plain and encrypted paths at once, and what came in the clear must not pass for the
  // latter's.
  if (!exclusive && match != NO_RECEIVER && arrival->outer.source.word[0] == bpf_htonl(INNER_PREFIX))
    match = WRONG_DEVICE;
  bool is_plain = !bare && match == NO_RECEIVER && identify_plain(skb, &arrival->packet, &arrival->origin);
  bool is_vxlan = !exclusive && match == IN_VXLAN;
  if (is_vxlan) {
    if (bare && bpf_skb_change_head(skb, ETH_HLEN, 0)) return drop_at(skb, 0, to.port, DROP_KERNEL_REFUSED);
    int reason = identify_vxlan(skb, to.port, &arrival->outer, &arrival->packet, &arrival->origin);
    if (reason >= 0) return drop(skb, to.port, reason);
  }
  if (is_plain || is_vxlan) return from_form(skb, &arrival->outer, &arrival->packet, &arrival->origin);
  if (match == NO_RECEIVER) return not_for_a_role(skb, bare, exclusive);
  if (match == WRONG_DEVICE) return drop_at(skb, bare ? 0 : ETH_HLEN, to.port, DROP_UNKNOWN_NEIGHBOR);
  if (skb->vlan_present && bpf_skb_vlan_pop(skb)) return PASS;
  bool omni = !to.listener && is_omni(to.role);
  if (!parse_payload(skb, bare, omni, &to, arrival)) return PASS;
  if (to.listener && to.listener->device)
    return out_of_tunnel(skb, &arrival->outer, &arrival->packet, to.listener);
  if (omni && !is_valid_omni(skb, &to, arrival)) return PASS;
  return route_on_link(skb, &to, arrival);
}

// For a bare packet out of a WireGuard device. Its source names the peer, and from there on it is checked as
// that peer's wrapped packet would be. It never passes: it enters the stack and the slow path only by the TAP
// device.
INLINE int from_wireguard_peer(struct __sk_buff *skb) {
  struct arrival *arrival = scratch_arrival();
  if (!arrival || bpf_skb_change_head(skb, ETH_HLEN, 0)) return drop_at(skb, 0, NO_ROLE, DROP_KERNEL_REFUSED);
  struct packet *packet = &arrival->packet;
  const struct allowed_ip *sender =
      parse_frame(skb, packet) ? find_allowed_ip(skb->ifindex, &packet->source) : NULL;
  struct role *client = sender ? find_role(sender->role_port) : NULL;
  if (!sender || !client) return drop(skb, NO_ROLE, DROP_UNSUPPORTED);
  __u32 port = sender->role_port;
  if (stays_on_wire(&packet->destination)) return drop(skb, port, DROP_LINK_LOCAL);

  struct forwarding_context fwd;
  begin_forwarding(&fwd, skb, packet, client, port);
  __u32 from = find_origin(port, &sender->peer, sender->peer_port);
  enum step step = route_arrival(&fwd, from);
  if (step == REFUSE && !slow_path_may_refuse(port, fwd.now)) return drop(skb, port, fwd.reason);
  address_frame(skb, packet, NULL);
  if (step != DELIVER)
    return name_device(skb) ? to_slow_path(skb, client) : drop(skb, port, DROP_KERNEL_REFUSED);
  note_received(from, slot_to_peer(fwd.from, &sender->peer, skb->ifindex));
  if (fwd.from->room) clamp_mss(skb, packet, fwd.from->room);
  count_carried(port, ACTION_DELIVERED, fwd.segments, packet->length);
  return from_link(skb, port, client);
}
