// This file reads and writes the outer IP and UDP headers. On an AERO link a bare IP packet follows them
// (draft-templin-aerolink-55 §3.10, §3.11), and anything with an AERO header is left to the slow path. omni.h
// and formats.h handle the other headers that may follow.
#pragma once
#include "../packet.h"

// From Linux 6.3, and so missing from older headers.
#define DECAP_TO_IPV4 (1ULL << 7)
#define DECAP_TO_IPV6 (1ULL << 8)
#define DECAP_FROM_UDP (1ULL << 10) // Far newer.
#define AERO_MIN_PATH_MTU 1280
#define MAX_IP_LENGTH 0xffff

struct outer_ipv4 {
  struct iphdr ip;
  struct udphdr udp;
};

struct outer_ipv6 {
  struct ipv6hdr ip;
  struct udphdr udp;
};

// The outer headers of an arriving packet, parsed.
struct outer {
  struct address source, destination;
  struct {
    __be16 source, destination;
  } port;
  __u8 ipv6, hop_limit, traffic_class;
  __u8 protocol; // UDP, or that of the inner packet, and then there are no ports.
};

// The bytes that a format puts before and after the inner packet.
struct shim {
  __u16 header, trailer;
};

INLINE __u32 tunnel_overhead(bool outer_ipv6) {
  return outer_ipv6 ? sizeof(struct outer_ipv6) : sizeof(struct outer_ipv4);
}

INLINE __u32 outer_bytes(bool outer_ipv6, __u8 protocol) {
  return tunnel_overhead(outer_ipv6) - (protocol == IPPROTO_UDP ? 0 : sizeof(struct udphdr));
}

INLINE __u8 next_header_of(const struct packet *packet) { return packet->ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP; }

INLINE bool is_tunnel_protocol(__u8 protocol) {
  return protocol == IPPROTO_UDP || protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6;
}

// True for an unfragmented UDP datagram, or IP in IP, with plain headers.
INLINE bool tunnel_parse_outer(struct __sk_buff *skb, __u32 offset, struct outer *outer) {
  if (skb->protocol == bpf_htons(ETH_P_IP)) {
    struct outer_ipv4 h;
    if (bpf_skb_load_bytes(skb, offset, &h, sizeof h) || h.ip.ihl != 5 || !is_tunnel_protocol(h.ip.protocol))
      return false;
    *outer =
        (struct outer){mapped(h.ip.saddr), mapped(h.ip.daddr), {h.udp.source, h.udp.dest}, false, h.ip.ttl,
                       h.ip.tos,           h.ip.protocol};
    return !(h.ip.frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK));
  }
  struct outer_ipv6 h;
  if (skb->protocol != bpf_htons(ETH_P_IPV6) || bpf_skb_load_bytes(skb, offset, &h, sizeof h)) return false;
  *outer = (struct outer){.port = {h.udp.source, h.udp.dest},
                          .ipv6 = true,
                          .protocol = h.ip.nexthdr,
                          .hop_limit = h.ip.hop_limit,
                          .traffic_class = h.ip.priority << 4 | h.ip.flow_lbl[0] >> 4};
  __builtin_memcpy(&outer->source, &h.ip.saddr, sizeof h.ip.saddr);
  __builtin_memcpy(&outer->destination, &h.ip.daddr, sizeof h.ip.daddr);
  return is_tunnel_protocol(h.ip.nexthdr) && !is_ipv4(&outer->source) && !is_ipv4(&outer->destination);
}

// True for exactly one data packet. Control messages have a link-local or unspecified source, and a length
// that differs means padding, or a GSO or GRO batch of datagrams behind one outer header.
INLINE bool tunnel_parse_inner(struct __sk_buff *skb, const struct outer *outer, struct shim shim,
                               struct packet *packet) {
  __u32 offset = ETH_HLEN + outer_bytes(outer->ipv6, outer->protocol) + shim.header;
  __u8 first;
  if (bpf_skb_load_bytes(skb, offset, &first, 1) || !parse_ip(skb, offset, first >> 4 == 6, packet))
    return false;
  return packet->length + shim.trailer == skb->len - offset && !is_link_local(&packet->source) &&
         !is_unspecified(&packet->source);
}

// The fields of a new outer header that do not come from the path.
struct outer_fields {
  __u32 flow;
  __u8 hop_limit, traffic_class;
  bool dont_fragment;
  __u8 protocol;
  __u16 source_port, destination_port;
  bool ends_in_ethernet; // What follows UDP ends in an Ethernet header, which segmentation must know.
};

INLINE long write_outer_ipv4(struct __sk_buff *skb, const struct path *path, struct outer_fields fields) {
  struct iphdr ip = {.version = 4,
                     .ihl = 5,
                     .tos = fields.traffic_class,
                     .tot_len = bpf_htons(skb->len - ETH_HLEN),
                     .ttl = fields.hop_limit,
                     .protocol = fields.protocol,
                     .saddr = path->local.word[3],
                     .daddr = path->remote.word[3]};
  if (fields.dont_fragment)
    ip.frag_off = bpf_htons(IPV4_DONT_FRAGMENT);
  else
    ip.id = bpf_get_prandom_u32();
  __u32 sum = bpf_csum_diff(NULL, 0, (__be32 *)&ip, sizeof ip, 0);
  sum = (sum & 0xffff) + (sum >> 16);
  ip.check = ~(sum + (sum >> 16));
  return bpf_skb_store_bytes(skb, ETH_HLEN, &ip, sizeof ip, 0);
}

INLINE long write_outer_ipv6(struct __sk_buff *skb, const struct path *path, struct outer_fields fields) {
  struct ipv6hdr ip = {.payload_len = bpf_htons(skb->len - ETH_HLEN - sizeof ip),
                       .nexthdr = fields.protocol,
                       .hop_limit = fields.hop_limit};
  __be32 first = bpf_htonl(6 << 28 | fields.traffic_class << 20 | (fields.flow & 0xfffff)); // RFC 6438
  __builtin_memcpy(&ip, &first, sizeof first);
  __builtin_memcpy(&ip.saddr, &path->local, sizeof ip.saddr);
  __builtin_memcpy(&ip.daddr, &path->remote, sizeof ip.daddr);
  return bpf_skb_store_bytes(skb, ETH_HLEN, &ip, sizeof ip, 0);
}

INLINE long write_outer_ip(struct __sk_buff *skb, const struct path *path, struct outer_fields fields) {
  return is_ipv4(&path->remote) ? write_outer_ipv4(skb, path, fields) : write_outer_ipv6(skb, path, fields);
}

INLINE __u32 udp_offset(bool outer_ipv6) {
  return ETH_HLEN + tunnel_overhead(outer_ipv6) - sizeof(struct udphdr);
}

// How an attempt to wrap a packet ended. The slow path can still send one that is UNTOUCHED.
enum wrapped { WRAPPED, UNTOUCHED, DAMAGED };

// Fills the room that has been made for the outer headers. The UDP checksum is zero, over IPv6 too
// (RFC 6935): tc cannot ask for one for each segment.
INLINE enum wrapped write_outer(struct __sk_buff *skb, const struct path *path, struct outer_fields fields) {
  __u32 at = udp_offset(!is_ipv4(&path->remote));
  struct udphdr udp = {bpf_htons(fields.source_port), bpf_htons(fields.destination_port),
                       bpf_htons(skb->len - at), 0};
  if (fields.protocol == IPPROTO_UDP && bpf_skb_store_bytes(skb, at, &udp, sizeof udp, 0)) return DAMAGED;
  return write_outer_ip(skb, path, fields) ? DAMAGED : WRAPPED;
}

// The kernel will not wrap a packet that is marked as a tunnel's already; that one is UNTOUCHED.
INLINE enum wrapped tunnel_wrap(struct __sk_buff *skb, const struct path *path, __u32 header,
                                struct outer_fields fields) {
  bool ipv6 = !is_ipv4(&path->remote), is_udp = fields.protocol == IPPROTO_UDP;
  __u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | (is_udp ? BPF_F_ADJ_ROOM_ENCAP_L4_UDP : 0) |
                (ipv6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4);
  if (fields.ends_in_ethernet) flags |= BPF_F_ADJ_ROOM_ENCAP_L2_ETH | BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN);
  __u32 length = skb->len - ETH_HLEN + header, outer = outer_bytes(ipv6, fields.protocol);
  if (length + outer > MAX_IP_LENGTH) return UNTOUCHED;
  if (bpf_skb_adjust_room(skb, outer + header, BPF_ADJ_ROOM_MAC, flags)) return UNTOUCHED;
  return write_outer(skb, path, fields);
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

// Leaves room for an outer IP header of the other family (§3.23). Only shrinking can tell the kernel
// of a new family, so a header that must grow shrinks a little first. bpf_skb_change_proto would
// change the family of the inner packet's segments too.
INLINE enum wrapped change_outer_family(struct __sk_buff *skb, bool to_ipv6) {
  const __s32 difference = sizeof(struct ipv6hdr) - sizeof(struct iphdr), little = 4;
  const __u64 fixed = BPF_F_ADJ_ROOM_FIXED_GSO;
  if (!to_ipv6)
    return bpf_skb_adjust_room(skb, -difference, BPF_ADJ_ROOM_MAC, fixed | DECAP_TO_IPV4) ? UNTOUCHED
                                                                                          : WRAPPED;
  if (skb->len - ETH_HLEN + difference > MAX_IP_LENGTH ||
      bpf_skb_adjust_room(skb, -little, BPF_ADJ_ROOM_MAC, fixed | DECAP_TO_IPV6))
    return UNTOUCHED;
  return bpf_skb_adjust_room(skb, difference + little, BPF_ADJ_ROOM_MAC, fixed) ? DAMAGED : WRAPPED;
}

// Sends a wrapped packet on by rewriting its outer headers. Unwrapping and wrapping again would
// fail: the kernel never clears a packet's tunnel mark.
INLINE enum wrapped tunnel_rewrap(struct __sk_buff *skb, struct outer *old, const struct path *path,
                                  struct outer_fields fields) {
  bool ipv6 = !is_ipv4(&path->remote);
  enum wrapped resized = ipv6 == old->ipv6 ? WRAPPED : change_outer_family(skb, ipv6);
  if (resized != WRAPPED) return resized;

  __be16 ports[] = {bpf_htons(fields.source_port), bpf_htons(fields.destination_port)};
  __u32 check = udp_offset(ipv6) + offsetof(struct udphdr, check);
  // The 0xffff of a mapped address adds nothing to a checksum, so this holds across families.
  __u32 by_addresses =
      bpf_csum_diff((__be32 *)old, 2 * sizeof(struct address), (__be32 *)path, 2 * sizeof(struct address), 0);
  __u32 by_ports = bpf_csum_diff((__be32 *)&old->port, sizeof old->port, (__be32 *)ports, sizeof ports, 0);
  // MARK_MANGLED_0 leaves a zero checksum zero.
  bool failed = bpf_l4_csum_replace(skb, check, 0, by_addresses, BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0) ||
                bpf_l4_csum_replace(skb, check, 0, by_ports, BPF_F_MARK_MANGLED_0) ||
                bpf_skb_store_bytes(skb, udp_offset(ipv6), ports, sizeof ports, 0) ||
                write_outer_ip(skb, path, fields);
  return failed ? DAMAGED : WRAPPED;
}

INLINE bool remove_headers(struct __sk_buff *skb, __s32 bytes, bool outer_ipv6, bool inner_ipv6,
                           __u64 flags) {
  __u64 family = outer_ipv6 == inner_ipv6 ? 0 : inner_ipv6 ? DECAP_TO_IPV6 : DECAP_TO_IPV4;
  return !bpf_skb_adjust_room(skb, -bytes, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO | family | flags);
}

// A trailer stays, and IP takes it for padding. A batch is marked
// as a tunnel's, and only a kernel that knows DECAP_FROM_UDP can clear that mark, and so wrap it again.
INLINE bool tunnel_unwrap(struct __sk_buff *skb, const struct outer *outer, const struct packet *packet) {
  __s32 bytes = packet->offset - ETH_HLEN;
  bool is_marked = skb->gso_size && outer->protocol == IPPROTO_UDP;
  return (is_marked && remove_headers(skb, bytes, outer->ipv6, packet->ipv6, DECAP_FROM_UDP)) ||
         remove_headers(skb, bytes, outer->ipv6, packet->ipv6, 0);
}
