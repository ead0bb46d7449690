// Receiving in a form. Only the way in which the sender is known differs from the link's own encapsulation:
// by its outer addresses in VXLAN framing, and with no tunnel by the device and the source MAC address.
#pragma once
#include "../send.h"

// The path by which a packet has come in a form.
struct form_origin {
  __u32 neighbor;
  __u8 form;
  __u8 slot, other_slots; // Paths in two outer families may have the same MAC address. The second is a mask.
};

// The port of the Client that takes VXLAN framing at this address and port, or 0.
INLINE __u32 find_vxlan_receiver(const struct outer *outer) {
  __u32 role_port = bpf_ntohs(outer->port.destination) - VXLAN_PORT_OFFSET;
  if (outer->protocol != IPPROTO_UDP || !bpf_map_lookup_elem(&vxlan_devices, &role_port)) return 0;
  const struct underlay *underlay = find_underlay(role_port, &outer->destination);
  return underlay && !underlay->encrypted ? role_port : 0;
}

// The slot of the neighbor's path that has the packet's outer addresses, or PATH_SLOTS if none has.
__noinline __u32 slot_between(const struct neighbor *neighbor, const struct outer *outer, __u32 sender_port) {
  for (__u32 slot = 0; neighbor && outer && slot < PATH_SLOTS; slot++) {
    const struct path *path = &neighbor->paths[slot];
    if (path->port == sender_port && same_address(&path->remote, &outer->source) &&
        same_address(&path->local, &outer->destination))
      return slot;
  }
  return PATH_SLOTS;
}

// Parses a packet at the Client's VXLAN port, and finds its sender. Returns the reason to drop it, or -1.
__noinline int identify_vxlan(struct __sk_buff *skb, __u32 role_port, const struct outer *outer,
                              struct packet *packet, struct form_origin *origin) {
  if (!outer || !packet || !origin ||
      !tunnel_parse_inner(skb, outer, (struct shim){sizeof(struct vxlan_header), 0}, packet) ||
      !vxlan_matches(skb, packet) || stays_on_wire(&packet->destination))
    return DROP_MALFORMED;
  // A node gives its pods and processes lower ports, so that none can pass for its dispatcher.
  if (bpf_ntohs(outer->port.source) < FIRST_ENTROPY_PORT) return DROP_UNKNOWN_NEIGHBOR;
  // Every Client has the same port, and a flow's own takes its place on the wire.
  __u32 number = find_origin(role_port, &outer->source, role_port);
  const struct neighbor *neighbor = find_neighbor(number);
  __u32 slot = slot_between(neighbor, outer, role_port);
  if (!neighbor || slot >= PATH_SLOTS || !find_forms(number, slot, &neighbor->paths[slot % PATH_SLOTS]))
    return DROP_UNKNOWN_NEIGHBOR;
  *origin = (struct form_origin){.neighbor = number, .form = FORM_VXLAN, .slot = slot};
  return -1;
}

__noinline int is_within_link(struct __sk_buff *skb, __u32 role_port, const struct packet *packet) {
  return packet && is_on_link(find_route(role_port, &packet->destination)) &&
         (is_probe(skb, packet) || is_on_link(find_route(role_port, &packet->source)));
}

// True for a frame from a neighbor's MAC address whose two ends are on that neighbor's link. All else that
// the neighbor's node sends, as a host or a router, is none of the link's business.
__noinline int identify_plain(struct __sk_buff *skb, struct packet *packet, struct form_origin *origin) {
  struct plain_sender_key key = {.ifindex = skb->ifindex};
  if (!packet || !origin || skb->pkt_type != PACKET_HOST || is_for_vlan(skb) ||
      bpf_skb_load_bytes(skb, ETH_ALEN, key.mac, ETH_ALEN))
    return false;
  const struct plain_sender *sender = bpf_map_lookup_elem(&plain_senders, &key);
  if (!sender || !parse_frame(skb, packet) || !may_go_plain(packet) || stays_on_wire(&packet->destination))
    return false;
  for (int i = 0; i < PLAIN_LINKS && sender->links[i].neighbor; i++) {
    const struct plain_origin *it = &sender->links[i];
    if (!is_within_link(skb, role_port_of(it->neighbor), packet)) continue;
    *origin = (struct form_origin){it->neighbor, FORM_PLAIN, it->slot, it->other_slots};
    return true;
  }
  return false;
}

__noinline int note_received_by(const struct form_origin *origin) {
  if (!origin) return 0;
  note_received(origin->neighbor, origin->slot);
  for (__u32 slot = 0; slot < PATH_SLOTS && origin->other_slots >> slot; slot++)
    if (origin->other_slots >> slot & 1) note_received(origin->neighbor, slot);
  return 0;
}

INLINE int to_slow_path_from(struct __sk_buff *skb, const struct role *client,
                             const struct form_origin *origin) {
  struct form_label label = {.form = origin->form,
                             .slot = origin->slot,
                             .mark = bpf_htons(FORM_MAC_MARK),
                             .neighbor = bpf_htonl(origin->neighbor)};
  bpf_skb_store_bytes(skb, 0, &label, sizeof label, 0);
  return to_slow_path(skb, client);
}

__noinline int has_connected_socket(struct __sk_buff *skb, const struct packet *packet) {
  struct bpf_sock_tuple tuple = {};
  if (!packet) return false;
  if (packet->ipv6) {
    __builtin_memcpy(tuple.ipv6.saddr, &packet->source, sizeof packet->source);
    __builtin_memcpy(tuple.ipv6.daddr, &packet->destination, sizeof packet->destination);
    bpf_skb_load_bytes(skb, packet->transport, &tuple.ipv6.sport, 2 * sizeof(__be16));
  } else {
    tuple.ipv4.saddr = packet->source.word[3];
    tuple.ipv4.daddr = packet->destination.word[3];
    bpf_skb_load_bytes(skb, packet->transport, &tuple.ipv4.sport, 2 * sizeof(__be16));
  }
  struct bpf_sock *socket = packet->ipv6
                                ? bpf_skc_lookup_tcp(skb, &tuple, sizeof tuple.ipv6, BPF_F_CURRENT_NETNS, 0)
                                : bpf_skc_lookup_tcp(skb, &tuple, sizeof tuple.ipv4, BPF_F_CURRENT_NETNS, 0);
  if (!socket) return false;
  bool is_connected = socket->state != BPF_TCP_LISTEN;
  bpf_sk_release(socket);
  return is_connected;
}

// Returns the splitter that a packet in VXLAN framing must cross or has crossed, or NULL. That is TCP which
// ends neither in a pod nor in a socket of the node, such as the replies to a NodePort's callers. To keep a
// flow in order, its unmerged segments cross it too.
INLINE const struct splitter *splitter_for(struct __sk_buff *skb, __u32 port, const struct packet *packet) {
  const struct splitter *splitter =
      packet->protocol == IPPROTO_TCP ? bpf_map_lookup_elem(&splitters, &port) : NULL;
  if (!splitter || skb->ifindex == splitter->exit) return splitter;
  bool ends_here = is_local_pod(find_route(port, &packet->destination)) || has_connected_socket(skb, packet);
  return ends_here ? NULL : splitter;
}

// Checks that the sender may use the packet's source, and delivers it. `outer` is read only for VXLAN.
INLINE int from_form(struct __sk_buff *skb, const struct outer *outer, struct packet *packet,
                     const struct form_origin *origin) {
  __u32 port = role_port_of(origin->neighbor);
  struct role *client = find_role(port);
  if (!client || client->kind != ROLE_CLIENT) return drop_at(skb, packet->offset, port, DROP_UNATTACHED);
  struct forwarding_context fwd = {
      .packet = packet, .role = client, .port = port, .now = seconds_now(), .segments = skb->gso_segs ?: 1};
  enum step step = is_probe(skb, packet) ? SLOW_PATH : route_arrival(&fwd, origin->neighbor);
  if (step == REFUSE && !slow_path_may_refuse(port, fwd.now))
    return drop_at(skb, packet->offset, port, fwd.reason);

  const struct splitter *splitter =
      step == DELIVER && origin->form == FORM_VXLAN ? splitter_for(skb, port, packet) : NULL;
  if (splitter && skb->ifindex != splitter->exit) return bpf_redirect(splitter->entry, 0);
  if (step == DELIVER && fwd.from->room) clamp_mss(skb, packet, fwd.from->room);
  if (skb->vlan_present && bpf_skb_vlan_pop(skb))
    return drop_at(skb, packet->offset, port, DROP_KERNEL_REFUSED);
  if (origin->form == FORM_VXLAN) {
    inherit_congestion(skb, packet, outer->traffic_class);
    if (!tunnel_unwrap(skb, outer, packet)) return drop_at(skb, packet->offset, port, DROP_KERNEL_REFUSED);
  }
  address_frame(skb, packet, NULL);
  if (step != DELIVER) return to_slow_path_from(skb, client, origin);
  count_carried(port, ACTION_DELIVERED, fwd.segments, packet->length);
  note_received_by(origin);
  return splitter ? bpf_redirect(splitter->gro_device, 0) : from_link(skb, port, client);
}
