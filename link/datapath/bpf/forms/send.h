// Sending in a form: with no tunnel, or in VXLAN framing, on a path where the Client has proven that it
// works.
//
// The Client has no socket for either form. It writes its probes to the link's TAP device and reads its
// neighbors' there, so that a probe meets the same code and the same checks as data.
#pragma once
#include "../accounting.h"
#include "../mangle.h"
#include "vxlan.h"

// On the TAP device, this takes the place of the MAC addresses of a frame that leaves or has come in a form.
struct form_label {
  __u8 form, slot, padding[4];
  __be16 mark;
  __be32 neighbor;
} __attribute__((packed));

// Only a probe's hop limit is looked at in every packet.
__noinline int has_probe_magic(struct __sk_buff *skb, const struct packet *packet) {
  if (!packet || packet->unusual) return false;
  bool is_tcp = packet->protocol == IPPROTO_TCP;
  __u32 payload = packet->transport + (is_tcp ? TCP_HEADER_BYTES : sizeof(struct udphdr));
  __be64 magic;
  return (is_tcp || packet->protocol == IPPROTO_UDP) &&
         !bpf_skb_load_bytes(skb, payload, &magic, sizeof magic) && magic == bpf_cpu_to_be64(PROBE_MAGIC);
}

INLINE bool is_probe(struct __sk_buff *skb, const struct packet *packet) {
  return packet->hop_limit == 1 && has_probe_magic(skb, packet);
}

#define IN_RANGE(network, mask) || (word & (mask)) == (network)

INLINE bool is_in_plain_range(const struct address *address, bool ipv6) {
  __u32 word = bpf_ntohl(ipv6 ? address->word[0] : address->word[3]);
  return ipv6 ? false PLAIN_IPV6_RANGES(IN_RANGE) : false PLAIN_IPV4_RANGES(IN_RANGE);
}

__noinline int may_go_plain(const struct packet *packet) {
  return packet && is_in_plain_range(&packet->source, packet->ipv6) &&
         is_in_plain_range(&packet->destination, packet->ipv6);
}

// Returns NULL unless the entry is of this very path: it is written after the neighbor, whose slots may have
// changed.
INLINE const struct path_forms *find_forms(__u32 neighbor, __u32 slot, const struct path *path) {
  const struct forms *all = bpf_map_lookup_elem(&forms, &neighbor);
  const struct path_forms *found = all ? &all->paths[slot % PATH_SLOTS] : NULL;
  return found && found->ifindex == path->ifindex && same_address(&found->remote, &path->remote) ? found
                                                                                                 : NULL;
}

// Returns the first form that the path has for the packet, or 0. No form can be fragmented, so the path's MTU
// must be a measured one. A pod's packet that looks like a probe takes none.
__noinline __u32 choose_form(struct __sk_buff *skb, const struct path *path, const struct path_forms *proven,
                             const struct packet *packet, __u32 size) {
  if (!path || !proven || !packet || path->mtu <= AERO_MIN_PATH_MTU || is_probe(skb, packet)) return 0;
  __u8 family = packet->ipv6 ? FAMILY_IPV6 : FAMILY_IPV4;
  if (proven->plain & family && size <= path->mtu && may_go_plain(packet)) return FORM_PLAIN;
  return proven->vxlan & family && size + vxlan_overhead(path) <= path->mtu ? FORM_VXLAN : 0;
}

// bpf_redirect_neigh would find the MAC addresses itself, but takes no IPv4 next hop for an IPv6 packet.
INLINE int transmit_plain(struct __sk_buff *skb, const struct path_forms *path) {
  bpf_skb_store_bytes(skb, 0, path->macs, sizeof path->macs, 0);
  return bpf_redirect(path->ifindex, 0);
}

// Sends a frame that the Client has labelled. Returns PASS for any other.
INLINE int send_probe(struct __sk_buff *skb, __u32 role_port) {
  struct form_label label;
  if (bpf_skb_load_bytes(skb, 0, &label, sizeof label) || label.mark != bpf_htons(FORM_MAC_MARK)) return PASS;
  __u32 number = bpf_ntohl(label.neighbor);
  const struct neighbor *neighbor = role_port_of(number) == role_port ? find_neighbor(number) : NULL;
  if (!neighbor) return drop(skb, role_port, DROP_NO_ROUTE);
  const struct path *path = &neighbor->paths[label.slot % PATH_SLOTS];
  const struct path_forms *known = find_forms(number, label.slot, path);
  if (!known) return drop(skb, role_port, DROP_NO_ROUTE);
  if (label.form == FORM_PLAIN) return transmit_plain(skb, known);
  struct packet packet = {};
  if (!parse_frame(skb, &packet) || vxlan_wrap(skb, path, &packet, bpf_get_prandom_u32()) != WRAPPED)
    return drop(skb, role_port, DROP_KERNEL_REFUSED);
  return transmit(path);
}
