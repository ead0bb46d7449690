// The dispatcher is the fast path of every link and role on a node: the Forwarding Agent of
// draft-templin-aerolink-55 §3.16. This file has its tc programs.
//
// User space decides and the kernel moves packets. Each role (a Client, Server or Relay) mirrors its
// forwarding table into the maps, under its UDP port. The programs learn nothing by themselves, and the maps
// are pinned, so forwarding goes on while a role's process restarts.
//
// There is one dispatcher for the node, and not one for each role, because roles share nodes. A packet from a
// Client to the Server beside it touches no device, and the kernel refuses to wrap a packet that it has
// unwrapped. So the programs follow hops between local roles on the maps alone (forwarding.h), and change the
// packet once, at the end.
//
// The programs handle only the common case. Control messages, multicast and packets that need fragmenting go
// to the slow path, which is the same logic in TypeScript: it reads outgoing packets from the link's TAP
// device, and arriving ones from the role's UDP socket. A packet is therefore checked before it is wrapped
// or unwrapped, so that the role where it entered can still take it whole.
//
// The programs keep no table of flows. Every flow opens through the stack, where kube-proxy translates it
// and the policy table judges it. Later packets skip the stack only as conntrack's entry allows
// (conntrack.h, bypass.h). So Services and policies have one implementation, and a kernel without conntrack's
// eBPF functions is slower but just as correct.
//
// Each program's comment lists its verdicts. PASS leaves the packet to later filters, and then to wherever it
// was going. Every drop is counted by its reason (accounting.h).
//
// All of this must verify on Linux 6.1, and without conntrack on 5.15. Their verifiers are stricter than
// today's, and a program shares 512 bytes of stack with all that it calls: see SCRATCH in maps.h.
#include "accounting.h" // First, so that its ban on uncounted drops holds for all the rest.
#include "pod/arp.h"
#include "pod/isolation.h"
#include "receive.h"
#include "send.h"
#include "shares.h"

// Runs at the ingress of the node's end of a pod's veth, on all that the pod sends.
// - Redirect: an established flow, to the underlay (wrapped), a local pod or an outside caller's device.
//   Multicast, and what the kernel cannot wrap, to the slow path. The gateway's ARP reply, back to the pod.
// - PASS: all else enters the stack. But for ARP and ND, it has a mark that our nftables rules must remove.
// - Drop: unattached, malformed, forged_source, limit (multicast), and what `to_link` drops.
SEC("tc")
int from_pod(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *pod = find_attachment(skb->ifindex);
  struct role *client = pod ? find_role(pod->role_port) : NULL;
  if (!pod || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (skb->protocol == bpf_htons(ETH_P_ARP))
    return make_gateway_reply(skb) ? bpf_redirect(skb->ifindex, 0) : PASS;
  if (!parse_frame(skb, &packet)) return drop(skb, pod->role_port, DROP_MALFORMED);
  if (is_membership_report(&packet)) return to_group(skb, pod, client);
  if ((is_link_local(&packet.source) || is_unspecified(&packet.source)) && stays_on_wire(&packet.destination))
    return to_stack(skb, &packet, pod);

  struct route *source = find_route(pod->role_port, &packet.source);
  if (!source || source->ifindex != skb->ifindex) return drop(skb, pod->role_port, DROP_FORGED_SOURCE);
  if (pod->marks) set_dscp(skb, &packet, pod->dscp);
  if (is_routed_group(&packet.destination)) return to_group(skb, pod, client);
  int verdict = carry_from_pod(skb, &packet, pod, client, source);
  return verdict == PASS ? to_stack(skb, &packet, pod) : verdict;
}

// Runs at the egress of the same veth. It sees only what comes from the stack, and the slow path's multicast.
// - PASS: the packet enters the pod.
// - Drop: denied, if a policy isolates the pod and the policy table has not admitted the packet.
SEC("tc")
int to_pod(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *pod = find_attachment(skb->ifindex);
  if (!pod || skb->protocol == bpf_htons(ETH_P_ARP)) return PASS;
  bool is_whole = parse_frame(skb, &packet);
  if (!may_enter(skb, &packet, pod)) return drop(skb, pod->role_port, DROP_DENIED);
  if (is_whole && skb->ingress_ifindex) restore_timeout(skb, &packet);
  return PASS;
}

// Runs at the egress of a link's TAP device, to which the stack routes the link's service prefixes.
// - Redirect: to the underlay, wrapped. On an OMNI link it may go to the segmentation device first.
// - PASS: the slow path reads the packet.
// - Drop: unattached, malformed, link_local, forged_source, no_route, limit, and what `to_link` drops.
SEC("tc")
int from_host(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *host = find_attachment(skb->ifindex);
  if (skb->tc_index == FOR_SLOW_PATH) return host ? to_queue(skb, host->role_port) : PASS;
  struct role *client = host ? find_role(host->role_port) : NULL;
  if (!host || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, host->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, host->role_port, DROP_LINK_LOCAL);

  struct route *source = find_route(host->role_port, &packet.source);
  bool is_gateway = source && source->kind == ROUTE_OUTSIDE && source->neighbor;
  if (!source || (source->kind != ROUTE_LOCAL && !is_gateway))
    return drop(skb, host->role_port, DROP_FORGED_SOURCE);
  struct route *destination = find_route(host->role_port, &packet.destination);
  if (!destination) return drop(skb, host->role_port, DROP_NO_ROUTE);
  if (skb->ingress_ifindex) restore_timeout(skb, &packet);
  int verdict = to_link(skb, &packet, host, client, source, destination, false);
  return verdict == PASS ? to_queue(skb, host->role_port) : verdict;
}

// Runs at the ingress of the exit end of an OMNI link's segmentation device, on finished segments. `from_pod`
// or `from_host` has checked their source.
// - Redirect: to the underlay, wrapped, or else to the slow path. It never passes a packet.
// - Drop: unattached, malformed, link_local, no_route, and what `to_link` drops.
SEC("tc")
int from_segmentation_device(struct __sk_buff *skb) {
  struct packet packet = {};
  struct attachment *device = find_attachment(skb->ifindex);
  struct role *client = device ? find_role(device->role_port) : NULL;
  if (!device || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, device->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, device->role_port, DROP_LINK_LOCAL);
  struct route *source = find_route(device->role_port, &packet.source);
  struct route *destination = find_route(device->role_port, &packet.destination);
  if (!source || !destination) return drop(skb, device->role_port, DROP_NO_ROUTE);
  int verdict = to_link(skb, &packet, device, client, source, destination, true);
  if (verdict != PASS) return verdict;
  address_frame(skb, &packet, NULL);
  return to_slow_path(skb, client);
}

// Runs at the ingress of the TAP device, so that what the slow path delivers skips the stack whenever the
// fast path's packet would.
// - Redirect: an established flow, to its pod or an outside caller's device. Multicast, to the pod it names.
//   The probe of a form, to the underlay.
// - PASS: the packet enters the stack.
// - Drop: no_route, for multicast that names no pod of this link or a probe that names no path;
// kernel_refused.
SEC("tc")
int to_host(struct __sk_buff *skb) {
  struct attachment *host = find_attachment(skb->ifindex);
  if (!host) return PASS;
  int verdict = send_probe(skb, host->role_port);
  if (verdict != PASS) return verdict;
  __u32 pod = named_pod(skb);
  return pod ? to_named_pod(skb, host->role_port, pod) : carry_from_link(skb, host->role_port);
}

// Runs at the ingress of the exit end of a GRO device, on merged TCP that `deliver` has checked and
// unwrapped.
// - Redirect: an established flow, to its pod or an outside caller's device. All else, into the stack by the
//   link's TAP device.
// - Drop: unattached, malformed, link_local.
SEC("tc")
int from_gro_device(struct __sk_buff *skb) {
  struct packet packet;
  struct attachment *device = find_attachment(skb->ifindex);
  struct role *client = device ? find_role(device->role_port) : NULL;
  if (!device || !client) return drop(skb, NO_ROLE, DROP_UNATTACHED);
  if (!parse_frame(skb, &packet)) return drop(skb, device->role_port, DROP_MALFORMED);
  if (stays_on_wire(&packet.destination)) return drop(skb, device->role_port, DROP_LINK_LOCAL);
  return from_link(skb, device->role_port, client);
}

// Runs at the ingress of a link's VXLAN device, which exists only to make GRO merge segments. `from_wire` has
// taken all that was for the Client.
// - Drop: unsupported.
SEC("tc")
int from_vxlan_device(struct __sk_buff *skb) { return drop(skb, NO_ROLE, DROP_UNSUPPORTED); }

// Runs at the egress of a configured tunnel's TAP device.
// - Redirect: to the underlay, wrapped.
// - PASS: the slow path reads the packet.
// - Drop: kernel_refused, if a helper fails after the packet has been changed.
SEC("tc")
int into_tunnel(struct __sk_buff *skb) {
  struct packet packet;
  __u32 device = skb->ifindex;
  const struct tunnel *tunnel = bpf_map_lookup_elem(&tunnels, &device);
  const struct role *relay = tunnel ? find_role(tunnel->role_port) : NULL;
  if (!tunnel || !relay || !parse_frame(skb, &packet) || stays_on_wire(&packet.destination)) return PASS;
  const struct path *path = tunnel->path;
  __u32 room = path->mtu - format_overhead(tunnel->format, path), segments = skb->gso_segs ?: 1;
  if (path->mtu) clamp_mss(skb, &packet, room);
  if (tunnel->format->slow || !path->ifindex || !supports_pairing(relay, !is_ipv4(&path->remote), &packet) ||
      wire_size(skb, &packet) > room || same_address(&packet.source, &path->remote))
    return PASS;
  enum wrapped wrapped = to_format(skb, path, tunnel->format, &packet, traits_of(skb, &packet, false).flow);
  if (wrapped != WRAPPED)
    return wrapped == UNTOUCHED ? PASS : drop(skb, tunnel->role_port, DROP_KERNEL_REFUSED);
  count_carried(tunnel->role_port, ACTION_FORWARDED, segments, packet.length);
  return transmit(path);
}

// Runs at the ingress of an Ethernet underlay device, on all that reaches the node by it, and of the exit end
// of a splitter.
// - Redirect: a Client's packet, in any form, to its pod, the GRO device or the TAP device. A Server's or
//   Relay's, with new outer headers, to the underlay. A configured tunnel's, unwrapped, to its device. An
//   established call to a NodePort, to its pod or the link.
// - PASS: the node's other traffic, and what a role's slow path must read from its socket. That includes a
//   few refused packets each second, so that the role can answer them.
// - Drop: malformed, unattached, unknown_neighbor, forged_source, no_route, loop, kernel_refused.
SEC("tc")
int from_wire(struct __sk_buff *skb) { return from_underlay(skb, false, false); }

// Runs at the ingress of an underlay device with no link-layer header, such as a TUN or a WireGuard device.
// Its verdicts are those of `from_wire`, except that calls to a NodePort always PASS.
SEC("tc")
int from_bare_wire(struct __sk_buff *skb) { return from_underlay(skb, true, false); }

// Runs at the ingress of a role's own WireGuard device, by which neighbors must reach nothing else on the
// node. Its verdicts are those of `from_wire`, except that what is for no role's port is dropped as
// unsupported. A bare packet is redirected to its pod or the TAP device, or dropped.
SEC("tc")
int from_encrypted_wire(struct __sk_buff *skb) {
  return is_from_inner_address(skb) ? from_underlay(skb, true, true) : from_wireguard_peer(skb);
}

// Is never attached. Run once on an IPv6 frame, it returns 1 if the kernel can unwrap across families, else
// 0.
SEC("tc")
int self_test(struct __sk_buff *skb) { return remove_headers(skb, tunnel_overhead(true), true, false, 0); }

// The same for IPv6 in IPv6 and UDP. It returns 1 if the kernel can clear a tunnel's mark.
SEC("tc")
int self_test_udp(struct __sk_buff *skb) {
  return remove_headers(skb, tunnel_overhead(true), true, true, DECAP_FROM_UDP);
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
