// This file parses inner IP packets. An IPv4 address is held as an IPv4-mapped IPv6 address.
#pragma once
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>
#include "layout.h"

#define INLINE static __always_inline

#define AF_INET 2
#define AF_INET6 10
#define PACKET_HOST 0
#define VLAN_ID_MASK 0x0fff
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_OFFSET_MASK 0x1fff
#define TCP_DATA_OFFSET 12
#define TCP_FLAGS 13
#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10
#define MAX_EXTENSION_HEADERS 4

struct packet {
  struct address source, destination;
  __u32 offset;    // Of the IP header in the skb.
  __u32 transport; // Of what follows the IP headers; 0 for a later fragment, which has none.
  __u32 length;    // As the header states it.
  __u8 ipv6, protocol, hop_limit, traffic_class;
  __u8 unusual; // A fragment, or it has IP options or extension headers.
};

// The verifier must see that a length is neither 0 nor too large, and in Linux 6.1 it learns nothing from
// "not 0". So the bounds are put on the place of the last byte, where the compiler cannot move them.
INLINE __u64 bounded(__u64 length, __u64 most) {
  __u64 last = length - 1;
  asm volatile("" : "+r"(last));
  if (last > most - 1) last = most - 1;
  asm volatile("" : "+r"(last));
  return last + 1;
}

// Loads up to `room` of `length` bytes, which must not be 0. Returns how many, or 0 if it could not.
INLINE __u32 load_some(struct __sk_buff *skb, __u32 offset, void *to, __u32 length, __u32 room) {
  __u64 size = bounded(length, room);
  return bpf_skb_load_bytes(skb, offset, to, size) ? 0 : size;
}

INLINE struct address mapped(__be32 ipv4) { return (struct address){{0, 0, bpf_htonl(0xffff), ipv4}}; }

INLINE bool is_ipv4(const struct address *a) {
  return !(a->word[0] | a->word[1]) && a->word[2] == bpf_htonl(0xffff);
}

INLINE bool same_address(const struct address *a, const struct address *b) {
  return !((a->word[0] ^ b->word[0]) | (a->word[1] ^ b->word[1]) | (a->word[2] ^ b->word[2]) |
           (a->word[3] ^ b->word[3]));
}

INLINE bool is_unspecified(const struct address *a) {
  return !a->word[3] && (is_ipv4(a) || !(a->word[0] | a->word[1] | a->word[2]));
}

INLINE bool is_link_local(const struct address *a) {
  return (a->word[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000);
}

// Link-local, or multicast or broadcast: no router passes it on as unicast.
INLINE bool stays_on_wire(const struct address *a) {
  if (is_ipv4(a)) return bpf_ntohl(a->word[3]) >= 0xe0000000;
  return is_link_local(a) || bpf_ntohl(a->word[0]) >> 24 == 0xff;
}

INLINE bool parse_ipv4(struct __sk_buff *skb, struct packet *packet) {
  struct iphdr ip;
  if (bpf_skb_load_bytes(skb, packet->offset, &ip, sizeof ip) || ip.version != 4 || ip.ihl < 5) return false;
  __u16 fragment = bpf_ntohs(ip.frag_off);
  packet->source = mapped(ip.saddr);
  packet->destination = mapped(ip.daddr);
  packet->transport = fragment & IPV4_OFFSET_MASK ? 0 : packet->offset + ip.ihl * 4;
  // Where GRO may merge more than 64 KiB (BIG TCP), it leaves the length 0.
  packet->length = ip.tot_len || !skb->gso_size ? bpf_ntohs(ip.tot_len) : skb->len - packet->offset;
  packet->protocol = ip.protocol;
  packet->hop_limit = ip.ttl;
  packet->traffic_class = ip.tos;
  packet->unusual = ip.ihl > 5 || fragment & (IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK);
  return packet->length >= ip.ihl * 4;
}

INLINE bool is_extension(__u8 protocol) {
  return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
         protocol == IPPROTO_DSTOPTS;
}

// Not inlined, and so verified once. Returns the transport's offset << 8 | its protocol.
__noinline __u32 skip_extensions(struct __sk_buff *skb, __u32 offset, __u32 protocol) {
  for (int i = 0; i < MAX_EXTENSION_HEADERS && is_extension(protocol); i++) {
    struct {
      __u8 next, units;
      __be16 fragment_offset;
    } header;
    if (bpf_skb_load_bytes(skb, offset, &header, sizeof header)) break;
    if (protocol == IPPROTO_FRAGMENT && bpf_ntohs(header.fragment_offset) >> 3) return header.next;
    offset += protocol == IPPROTO_FRAGMENT ? 8 : (header.units + 1) * 8;
    protocol = header.next;
  }
  return offset << 8 | protocol;
}

INLINE bool parse_ipv6(struct __sk_buff *skb, struct packet *packet) {
  struct ipv6hdr ip;
  if (bpf_skb_load_bytes(skb, packet->offset, &ip, sizeof ip) || ip.version != 6) return false;
  __builtin_memcpy(&packet->source, &ip.saddr, sizeof ip.saddr);
  __builtin_memcpy(&packet->destination, &ip.daddr, sizeof ip.daddr);
  packet->transport = packet->offset + sizeof ip;
  packet->length = sizeof ip + bpf_ntohs(ip.payload_len);
  packet->protocol = ip.nexthdr;
  packet->hop_limit = ip.hop_limit;
  packet->traffic_class = ip.priority << 4 | ip.flow_lbl[0] >> 4;
  packet->unusual = is_extension(ip.nexthdr);
  if (packet->unusual) {
    __u32 found = skip_extensions(skb, packet->transport, ip.nexthdr);
    packet->transport = found >> 8;
    packet->protocol = found;
  }
  // A mapped address would pass for the IPv4 prefix that it names.
  return !is_ipv4(&packet->source) && !is_ipv4(&packet->destination);
}

INLINE bool parse_ip(struct __sk_buff *skb, __u32 offset, bool ipv6, struct packet *packet) {
  packet->offset = offset;
  packet->ipv6 = ipv6;
  return ipv6 ? parse_ipv6(skb, packet) : parse_ipv4(skb, packet);
}

// The IP packet in an Ethernet frame.
INLINE bool parse_frame(struct __sk_buff *skb, struct packet *packet) {
  bool ipv6 = skb->protocol == bpf_htons(ETH_P_IPV6);
  if (!ipv6 && skb->protocol != bpf_htons(ETH_P_IP)) return false;
  return parse_ip(skb, ETH_HLEN, ipv6, packet) && packet->length <= skb->len - ETH_HLEN;
}

// A VLAN's frames come again, untagged, on its own device. VLAN 0 has none: it only carries a priority.
INLINE bool is_for_vlan(struct __sk_buff *skb) { return skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK; }

INLINE bool has_ports(__u8 protocol) {
  return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP ||
         protocol == IPPROTO_UDPLITE;
}

// 0 unless it is TCP.
INLINE __u8 tcp_flags(struct __sk_buff *skb, const struct packet *packet) {
  __u8 flags = 0;
  if (packet->protocol == IPPROTO_TCP && packet->transport)
    bpf_skb_load_bytes(skb, packet->transport + TCP_FLAGS, &flags, 1);
  return flags;
}

// The size of the packet, or, if it is yet to be segmented, of its largest segment.
INLINE __u32 wire_size(struct __sk_buff *skb, const struct packet *packet) {
  if (!skb->gso_size) return packet->length;
  __u8 words = (sizeof(struct udphdr) / 4) << 4;
  if (packet->protocol == IPPROTO_TCP)
    bpf_skb_load_bytes(skb, packet->transport + TCP_DATA_OFFSET, &words, 1);
  return packet->transport - packet->offset + (words >> 4) * 4 + skb->gso_size;
}
