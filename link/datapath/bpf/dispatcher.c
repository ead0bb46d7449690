// The fast path of every link and role on a node: the Forwarding Agent of
// draft-templin-aerolink-55 §3.16. User space decides and writes the maps; this moves the packets.
// What it cannot carry, it leaves whole to the station where the packet entered.
#include "arp.h"
#include "accounting.h" // First, so that its ban on uncounted drops holds for all the rest.
#include "bypass.h"
#include "formats.h"
#include "forwarding.h"
#include "isolation.h"
#include "mangle.h"
#include "multicast.h"
#include "omni.h"

#define VLAN_ID_MASK 0x0fff
// In tc_index: this packet is on its way to the slow path, and did not come from the stack.
#define FOR_SLOW_PATH 0xae80

INLINE bool carries(const struct role *role, bool outer_ipv6, const struct packet *packet) {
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

// `size` is the inner packet's. What is small enough to need no probe may be fragmented on the way.
INLINE struct carriage carriage_of(const struct journey *j, __u32 size, __u8 hop_limit, __u8 traffic_class) {
  bool omni = is_omni(j->role);
  __u32 unprobed = omni ? OMNI_MIN_PATH_MTU : AERO_MIN_PATH_MTU;
  return (struct carriage){.flow = j->traits.flow,
                           .hop_limit = omni ? OMNI_OUTER_HOP_LIMIT : hop_limit,
                           .traffic_class = traffic_class,
                           .dont_fragment = size + overhead_on(j->role, j->path) > unprobed,
                           .protocol = IPPROTO_UDP,
                           .source_port = j->port,
                           .destination_port = j->path->port};
}

// Nothing if the neighbor has yet to give us a vector, or wants copies, which the slow path makes.
INLINE struct adaptation *adaptation_for(const struct journey *j) {
  struct adaptation *adaptation = j->slot & COPIED ? NULL : find_adaptation(j->to_number);
  return adaptation && adaptation->outbound->index ? adaptation : NULL;
}

INLINE int transmit(const struct path *path) {
  if (path->bare) return bpf_redirect(path->ifindex, 0); // The kernel takes the Ethernet header off.
  struct bpf_redir_neigh next_hop = {.nh_family = is_ipv4(&path->next_hop) ? AF_INET : AF_INET6};
  if (next_hop.nh_family == AF_INET)
    next_hop.ipv4_nh = path->next_hop.word[3];
  else
    __builtin_memcpy(next_hop.ipv6_nh, &path->next_hop, sizeof next_hop.ipv6_nh);
  return bpf_redirect_neigh(path->ifindex, &next_hop, sizeof next_hop, 0);
}

INLINE int finish(struct __sk_buff *skb, const struct journey *j, enum wrapped wrapped) {
  if (wrapped != WRAPPED) return wrapped == UNTOUCHED ? CARRY_ON : drop(skb, j->port, DROP_KERNEL_REFUSED);
  count_journey(j);
  return transmit(j->path);
}

// A trailer covers the bytes as they will be on the wire. So a packet first crosses a veth that has no
// offloads, where the kernel cuts it into segments and finishes their checksums.
INLINE int to_oal(struct __sk_buff *skb, const struct journey *j, struct carriage carriage, __u32 client,
                  bool finished) {
  struct adaptation *adaptation = adaptation_for(j);
  if (!adaptation) return CARRY_ON;
  struct oal oal = {.flow = carriage.flow,
                    .length = j->packet->length,
                    .bulk = adaptation->outbound->bulk,
                    .next_header = next_header_of(j->packet),
                    .hop_limit = OAL_HOP_LIMIT};
  if (!oal.bulk && !finished) {
    __u32 *device = bpf_map_lookup_elem(&segmentation_devices, &client);
    return device ? bpf_redirect(*device, 0) : CARRY_ON;
  }
  if (!oal_prepare(skb, &oal)) return CARRY_ON;
  enum wrapped wrapped = tunnel_wrap(skb, j->path, shim_of(&oal).header, carriage);
  return finish(skb, j, wrapped == WRAPPED ? oal_write(skb, j->path, adaptation, &oal, carriage.traffic_class) : wrapped);
}

INLINE enum wrapped to_format(struct __sk_buff *skb, const struct path *path, const struct format *format,
                              const struct packet *packet, __u32 flow) {
  enum wrapped wrapped = tunnel_wrap(skb, path, format->length, format_carriage(format, packet, flow));
  return wrapped == WRAPPED ? format_write(skb, format, !is_ipv4(&path->remote), packet->ipv6) : wrapped;
}

// Sends a Client's own packet onto the link. Returns CARRY_ON if the slow path must.
INLINE int to_link(struct __sk_buff *skb, struct packet *packet, struct attachment *sender,
                   struct role *client, struct route *source, struct route *destination, bool finished) {
  struct journey j;
  begin_journey(&j, skb, packet, client, sender->role_port);
  enum step step = route_outbound(&j, source, destination);
  if (step != SEND) return drop(skb, j.port, j.reason);
  if (j.unresolved && client->optimize) report_unresolved(skb, packet, sender);

  step = cross_node(&j, step);
  if (step == REFUSE && !may_explain(sender->role_port, j.now)) return drop(skb, j.port, j.reason);
  if (step != SEND) return CARRY_ON;

  const struct path *path = j.path;
  bool outer_ipv6 = !is_ipv4(&path->remote);
  const struct format *format = j.action == ACTION_DIRECT ? find_format(j.to_number) : NULL;
  __u32 room = format ? path->mtu - format_overhead(format, path) : room_on(client, path);
  __u32 size = wire_size(skb, packet);
  clamp_mss(skb, packet, j.to->room ?: room);
  if (!path->ifindex || !carries(client, outer_ipv6, packet) || (format && format->slow)) return CARRY_ON;
  // The path has shrunk under a connection. What a gateway has merged from a NIC's buffers cannot be
  // cut at other places safely on every kernel.
  if (size > room && skb->gso_size && packet->protocol == IPPROTO_TCP && source->kind == ROUTE_LOCAL) {
    if (shorten_segments(skb, size - room)) return drop(skb, j.port, DROP_KERNEL_REFUSED);
    size = wire_size(skb, packet);
  }
  if (size > room) return CARRY_ON;
  if (format) return finish(skb, &j, to_format(skb, path, format, packet, j.traits.flow));
  struct carriage carriage = carriage_of(&j, size, packet->hop_limit, packet->traffic_class);
  if (is_omni(client)) return to_oal(skb, &j, carriage, sender->role_port, finished);
  return finish(skb, &j, tunnel_wrap(skb, path, 0, carriage));
}

INLINE int to_slow_path(struct __sk_buff *skb, const struct role *client) {
  skb->tc_index = FOR_SLOW_PATH;
  return bpf_redirect(client->device, 0);
}

INLINE int to_group(struct __sk_buff *skb, struct attachment *pod, const struct role *client) {
  return name_sender(skb, pod) ? to_slow_path(skb, client) : drop(skb, pod->role_port, DROP_LIMIT);
}

// Carries a pod's packet past the stack, if conntrack allows it. CARRY_ON leaves it as it was.
INLINE int carry_from_pod(struct __sk_buff *skb, struct packet *packet, struct attachment *pod,
                          struct role *client, struct route *source) {
  struct flow flow = {};
  if (!find_flow(skb, packet, &flow) || !may_bypass(source, &flow)) return CARRY_ON;
  struct route *destination = find_route(pod->role_port, &flow.destination);
  if (!destination || !is_on_link(destination)) return to_outside(skb, packet, &flow);
  if (destination->kind == ROUTE_LOCAL) {
    int verdict = destination->ifindex ? into_pod(skb, packet, &flow, destination) : CARRY_ON;
    if (verdict != CARRY_ON) count_carried(pod->role_port, ACTION_DELIVERED, skb->gso_segs ?: 1, packet->length);
    return verdict;
  }

  // A masqueraded flow enters the link from the node's own prefix.
  if (!same_address(&flow.source, &packet->source)) source = find_route(pod->role_port, &flow.source);
  if (!source || source->kind != ROUTE_LOCAL) return CARRY_ON;
  forward_packet(skb, packet, &flow);
  int verdict = to_link(skb, packet, pod, client, source, destination, false);
  if (verdict != CARRY_ON) return verdict;
  address_frame(skb, packet, NULL); // Or a pod could pass for another, as the sender of multicast.
  return to_slow_path(skb, client);
}

// Ingress of the node's end of a pod's veth.
SEC("tc")
int from_pod(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *pod = find_attachment(skb->ifindex);
  struct role *client = pod ? find_role(pod->role_port) : NULL;
  if (!pod || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (skb->protocol == bpf_htons(ETH_P_ARP)) return make_gateway_reply(skb) ? bpf_redirect(skb->ifindex, 0) : CARRY_ON;
  if (!parse_frame(skb, &packet)) return drop(skb, pod->role_port, DROP_MALFORMED);
  if (is_membership_report(&packet)) return to_group(skb, pod, client);
  if ((is_link_local(&packet.source) || is_unspecified(&packet.source)) && stays_on_wire(&packet.destination))
    return to_stack(skb, &packet, pod);

  struct route *source = find_route(pod->role_port, &packet.source);
  if (!source || source->ifindex != skb->ifindex) return drop(skb, pod->role_port, DROP_FORGED_SOURCE);
  if (pod->marks) set_dscp(skb, &packet, pod->dscp);
  if (is_routed_group(&packet.destination)) return to_group(skb, pod, client);
  int verdict = carry_from_pod(skb, &packet, pod, client, source);
  return verdict == CARRY_ON ? to_stack(skb, &packet, pod) : verdict;
}

// Egress of the same veth. Only what comes from the stack passes here, and multicast from the slow path.
SEC("tc")
int to_pod(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *pod = find_attachment(skb->ifindex);
  if (!pod || skb->protocol == bpf_htons(ETH_P_ARP)) return CARRY_ON;
  bool is_whole = parse_frame(skb, &packet);
  if (!may_enter(skb, &packet, pod)) return drop(skb, pod->role_port, DROP_DENIED);
  if (is_whole && skb->ingress_ifindex) restore_timeout(skb, &packet);
  return CARRY_ON;
}

// Egress of a link's TAP device, where the stack routes the service prefixes. The slow path reads what
// passes.
SEC("tc")
int from_host(struct __sk_buff *skb) {
  struct packet packet = {};
  if (skb->tc_index == FOR_SLOW_PATH) return CARRY_ON;
  struct attachment *host = find_attachment(skb->ifindex);
  struct role *client = host ? find_role(host->role_port) : NULL;
  if (!host || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, host->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, host->role_port, DROP_LINK_LOCAL);

  struct route *source = find_route(host->role_port, &packet.source);
  bool is_gateway = source && source->kind == ROUTE_OUTSIDE && source->neighbor;
  if (!source || (source->kind != ROUTE_LOCAL && !is_gateway)) return drop(skb, host->role_port, DROP_FORGED_SOURCE);
  struct route *destination = find_route(host->role_port, &packet.destination);
  if (!destination) return drop(skb, host->role_port, DROP_NO_ROUTE);
  if (skb->ingress_ifindex) restore_timeout(skb, &packet);
  return to_link(skb, &packet, host, client, source, destination, false);
}

// Ingress of the far end of an OMNI link's finisher. What comes from a pod or the host has been checked.
SEC("tc")
int from_segmentation_device(struct __sk_buff *skb) {
  struct packet packet;
  struct attachment *device = find_attachment(skb->ifindex);
  struct role *client = device ? find_role(device->role_port) : NULL;
  if (!device || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, device->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, device->role_port, DROP_LINK_LOCAL);
  struct route *source = find_route(device->role_port, &packet.source);
  struct route *destination = find_route(device->role_port, &packet.destination);
  if (!source || !destination) return drop(skb, device->role_port, DROP_NO_ROUTE);
  int verdict = to_link(skb, &packet, device, client, source, destination, true);
  if (verdict != CARRY_ON) return verdict;
  address_frame(skb, &packet, NULL);
  return to_slow_path(skb, client);
}

// Ingress of the TAP device: what the slow path delivers skips the stack when the fast path's would.
SEC("tc")
int to_host(struct __sk_buff *skb) {
  struct attachment *host = find_attachment(skb->ifindex);
  if (!host) return CARRY_ON;
  __u32 listener = named_listener(skb);
  return listener ? to_listener(skb, host->role_port, listener) : carry_from_link(skb, host->role_port);
}

// Hands an unwrapped frame to its pod, or else to the stack. It enters that by the device that the replies
// leave by, which satisfies a strict rp_filter.
INLINE int from_link(struct __sk_buff *skb, __u32 port, const struct role *client) {
  int verdict = carry_from_link(skb, port);
  return verdict == CARRY_ON ? bpf_redirect(client->device, BPF_F_INGRESS) : verdict;
}

// Ingress of the far end of a merger. What comes out has been checked and unwrapped, and goes on as from deliver.
SEC("tc")
int from_gro_device(struct __sk_buff *skb) {
  struct packet packet;
  struct attachment *gro_device = find_attachment(skb->ifindex);
  struct role *client = gro_device ? find_role(gro_device->role_port) : NULL;
  if (!gro_device || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, gro_device->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, gro_device->role_port, DROP_LINK_LOCAL);
  return from_link(skb, gro_device->role_port, client);
}

// Egress of a configured tunnel's device. The slow path reads what passes.
SEC("tc")
int into_tunnel(struct __sk_buff *skb) {
  struct packet packet;
  __u32 device = skb->ifindex;
  const struct tunnel *tunnel = bpf_map_lookup_elem(&tunnels, &device);
  const struct role *relay = tunnel ? find_role(tunnel->role_port) : NULL;
  if (!tunnel || !relay || !parse_frame(skb, &packet) || stays_on_wire(&packet.destination)) return CARRY_ON;
  const struct path *path = tunnel->path;
  __u32 room = path->mtu - format_overhead(tunnel->format, path), segments = skb->gso_segs ?: 1;
  if (path->mtu) clamp_mss(skb, &packet, room);
  if (tunnel->format->slow || !path->ifindex || !carries(relay, !is_ipv4(&path->remote), &packet) ||
      wire_size(skb, &packet) > room || same_address(&packet.source, &path->remote))
    return CARRY_ON;
  enum wrapped wrapped = to_format(skb, path, tunnel->format, &packet, traits_of(skb, &packet, false).flow);
  if (wrapped != WRAPPED) return wrapped == UNTOUCHED ? CARRY_ON : drop(skb, tunnel->role_port, DROP_KERNEL_REFUSED);
  count_carried(tunnel->role_port, ACTION_FORWARDED, segments, packet.length);
  return transmit(path);
}

INLINE int out_of_tunnel(struct __sk_buff *skb, const struct outer *outer, const struct packet *packet,
                         const struct listener *listener) {
  __u32 segments = skb->gso_segs ?: 1;
  if (!is_in_tunnel_range(listener->device, true, &packet->source) ||
      !is_in_tunnel_range(listener->device, false, &packet->destination))
    return CARRY_ON;
  // A kernel that cannot unwrap across families leaves the packet as it was.
  if (!tunnel_unwrap(skb, outer->ipv6, packet->offset - ETH_HLEN, packet->ipv6)) return CARRY_ON;
  struct packet inner = *packet;
  inner.offset = ETH_HLEN;
  inherit_congestion(skb, &inner, outer->traffic_class);
  count_carried(listener->role_port, ACTION_FORWARDED, segments, packet->length);
  address_frame(skb, packet, NULL);
  return bpf_redirect(listener->device, BPF_F_INGRESS);
}

// A flow must not overtake itself, so all of its segments go by the merger or none does. The underlay's own
// GRO knows IP in IP. In UDP, only a virtual underlay brings packets that are large already.
INLINE __u32 gro_device_for(struct __sk_buff *skb, const struct outer *outer, const struct packet *packet,
                        __u32 role_port) {
  struct gro_device_key key = {role_port, skb->ifindex};
  bool is_unmerged = outer->protocol == IPPROTO_UDP && packet->protocol == IPPROTO_TCP && !skb->gso_size;
  __u32 *entry = is_unmerged ? bpf_map_lookup_elem(&gro_devices, &key) : NULL;
  return entry ? *entry : 0;
}

INLINE int deliver(struct __sk_buff *skb, const struct outer *outer, struct packet *packet,
                   struct journey *j) {
  __u32 gro_device = gro_device_for(skb, outer, packet, j->port);
  if (j->from->room) clamp_mss(skb, packet, j->from->room);
  inherit_congestion(skb, packet, outer->traffic_class);
  if (!tunnel_unwrap(skb, outer->ipv6, packet->offset - ETH_HLEN, packet->ipv6))
    return drop(skb, j->port, DROP_KERNEL_REFUSED);
  count_journey(j);
  address_frame(skb, packet, NULL);
  return gro_device ? bpf_redirect(gro_device, 0) : from_link(skb, j->port, j->role);
}

// A packet keeps its form, so that its length does too. Any neighbor takes the one with a trailer.
INLINE int pass_on(struct __sk_buff *skb, struct outer *outer, const struct journey *j, struct oal *oal) {
  const struct path *path = j->path;
  __u32 size = wire_size(skb, j->packet);
  if (!path->ifindex || size > room_on(j->role, path)) return CARRY_ON;
  struct adaptation *adaptation = is_omni(j->role) ? adaptation_for(j) : NULL;
  if (is_omni(j->role) && (!adaptation || oal->bulk > adaptation->outbound->bulk || oal->hop_limit <= 1))
    return CARRY_ON;
  struct carriage carriage = carriage_of(j, size, outer->hop_limit, outer->traffic_class);
  enum wrapped wrapped = tunnel_rewrap(skb, outer, path, carriage);
  if (wrapped != WRAPPED || !adaptation) return finish(skb, j, wrapped);
  oal->hop_limit--;
  oal->flow = carriage.flow;
  return finish(skb, j, oal_write(skb, path, adaptation, oal, carriage.traffic_class));
}

// What is read from an arriving packet.
struct arrival {
  struct outer outer;
  struct packet packet;
  struct oal oal;
};

SCRATCH(arrivals, struct arrival);

// The verdict on a packet that is for no role. An `exclusive` device is a role's alone, and has no link-layer header.
INLINE int foreign(struct __sk_buff *skb, bool bare, bool exclusive) {
  if (exclusive) return drop_at(skb, 0, NO_ROLE, DROP_UNSUPPORTED);
  return bare ? CARRY_ON : carry_from_outside(skb);
}

// CARRY_ON takes a station's packet to its UDP socket.
INLINE int from_underlay(struct __sk_buff *skb, bool bare, bool exclusive) {
  struct arrival *arrival = bpf_map_lookup_elem(&arrivals, &(__u32){0});
  if (!arrival) return foreign(skb, bare, exclusive);
  struct outer *outer = &arrival->outer;
  struct packet *packet = &arrival->packet;
  struct oal *oal = &arrival->oal;
  // A VLAN's frames come again, untagged, on its own device. VLAN 0 has none: it only carries a priority.
  bool is_for_vlan = skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK;
  if (is_for_vlan || !tunnel_parse_outer(skb, bare ? 0 : ETH_HLEN, outer)) return foreign(skb, bare, exclusive);
  __u32 entry = bpf_ntohs(outer->port.destination), from_port = bpf_ntohs(outer->port.source);
  struct role *role = outer->protocol == IPPROTO_UDP ? find_role(entry) : NULL;
  const struct listener *listener = role || exclusive ? NULL : find_listener(outer);
  if (listener) {
    // At a link's door, a neighbor is known by its address, and every Client has the same port.
    entry = from_port = listener->role_port;
    role = find_role(entry);
  } else {
    struct underlay *underlay = role ? find_underlay(entry, &outer->destination) : NULL;
    if (!underlay) return foreign(skb, bare, exclusive);
    if (underlay->encrypted && underlay->ifindex != skb->ifindex)
      return drop_at(skb, bare ? 0 : ETH_HLEN, entry, DROP_UNKNOWN_NEIGHBOR);
  }
  if (!role) return foreign(skb, bare, exclusive);
  if (skb->vlan_present && bpf_skb_vlan_pop(skb)) return CARRY_ON;
  bool omni = !listener && is_omni(role);
  // Room for an Ethernet header, which only a pod's veth or the TAP device will read.
  if (bare && bpf_skb_change_head(skb, ETH_HLEN, 0)) return CARRY_ON;
  *oal = (struct oal){};
  if (omni && !oal_parse(skb, ETH_HLEN + tunnel_overhead(outer->ipv6), oal)) return CARRY_ON;
  struct shim shim = omni ? shim_of(oal) : (struct shim){listener ? listener->format->length : 0, 0};
  if (!tunnel_parse_inner(skb, outer, shim, packet) || !carries(role, outer->ipv6, packet) ||
      is_multicast(&packet->destination) || (listener && !listener_admits(skb, listener, outer, packet)))
    return CARRY_ON;
  if (listener && listener->device) return out_of_tunnel(skb, outer, packet, listener);
  if (omni) {
    __u32 neighbor = find_origin(entry, &outer->source, from_port);
    oal->length = packet->length;
    if (oal->next_header != next_header_of(packet) || !oal_verify(skb, neighbor, packet->offset, oal))
      return CARRY_ON;
  }

  struct journey j;
  begin_journey(&j, skb, packet, role, entry);
  enum step step = cross_node(&j, arrive(&j, &outer->source, from_port));
  if (step == DELIVER && carries(j.role, outer->ipv6, packet)) return deliver(skb, outer, packet, &j);
  if (step == REFUSE && !may_explain(entry, j.now)) return drop_at(skb, packet->offset, j.port, j.reason);
  if (step != SEND || listener) return CARRY_ON;

  return pass_on(skb, outer, &j, oal);
}

// Ingress of an Ethernet underlay.
SEC("tc")
int from_wire(struct __sk_buff *skb) { return from_underlay(skb, false, false); }

// Ingress of an underlay with no link-layer header: a TUN or a WireGuard device.
SEC("tc")
int from_bare_wire(struct __sk_buff *skb) { return from_underlay(skb, true, false); }

// Ingress of such a device that is a station's alone. Neighbors reach nothing else of the node by it.
SEC("tc")
int from_encrypted_wire(struct __sk_buff *skb) { return from_underlay(skb, true, true); }

// Never attached. Run once on an IPv6 frame, it returns 1 if the kernel can unwrap across families.
SEC("tc")
int self_test(struct __sk_buff *skb) { return tunnel_unwrap(skb, true, tunnel_overhead(true), false); }

char LICENSE[] SEC("license") = "Dual BSD/GPL";
