// This file reads and writes the tunnel formats whose header never changes. It knows none of them by name:
// user space gives each one's header as a template (link/wire/encap/format.ts). It must agree with
// link/encap/outer.ts.
#pragma once
#include "../maps.h"
#include "tunnel.h"

#define FORMAT_HOP_LIMIT 64
#define FIRST_ENTROPY_PORT 0xc000
#define ENTROPY_MASK 0x3fff

INLINE struct format *find_format(__u32 neighbor) { return bpf_map_lookup_elem(&formats, &neighbor); }

INLINE __u32 format_overhead(const struct format *format, const struct path *path) {
  return outer_bytes(!is_ipv4(&path->remote), format->port ? IPPROTO_UDP : 0) + format->length;
}

INLINE __u16 entropy_port(__u32 flow) { return FIRST_ENTROPY_PORT | (flow & ENTROPY_MASK); }

INLINE struct outer_fields outer_fields_for_format(const struct format *format, const struct packet *packet,
                                                   __u32 flow) {
  return (struct outer_fields){.flow = flow,
                               .hop_limit = FORMAT_HOP_LIMIT,
                               .traffic_class = packet->traffic_class,
                               .dont_fragment = true,
                               .protocol = format->port ? IPPROTO_UDP : next_header_of(packet),
                               .source_port = format->entropy ? entropy_port(flow) : format->port,
                               .destination_port = format->port};
}

// Fills in the header of a packet that has just been wrapped with room for it.
__noinline int format_write(struct __sk_buff *skb, const struct format *format, __u32 outer_ipv6,
                            __u32 inner_ipv6) {
  if (!format) return DAMAGED;
  if (!format->length) return WRAPPED;
  __u64 length = bounded(format->length, MAX_TEMPLATE_BYTES);
  const __u8 *header = inner_ipv6 ? format->ipv6 : format->ipv4;
  return bpf_skb_store_bytes(skb, ETH_HLEN + tunnel_overhead(outer_ipv6), header, length, 0) ? DAMAGED
                                                                                             : WRAPPED;
}

// Whether the header before the inner packet at `offset` is the template.
__noinline int format_matches(struct __sk_buff *skb, const struct format *format, __u32 offset,
                              __u32 inner_ipv6) {
  if (!format) return false;
  const __u32 *header = (const __u32 *)(inner_ipv6 ? format->ipv6 : format->ipv4),
              *mask = (const __u32 *)format->mask;
  __u32 differs = 0;
  for (__u32 i = 0; i < MAX_TEMPLATE_BYTES / 4 && 4 * i < format->length; i++) {
    __u32 word;
    if (bpf_skb_load_bytes(skb, offset - format->length + 4 * i, &word, sizeof word)) return false;
    differs |= (word ^ header[i]) & mask[i];
  }
  return !differs;
}

// Finds a configured tunnel's listener, or else a link's.
INLINE struct listener *find_listener(const struct outer *outer) {
  bool is_udp = outer->protocol == IPPROTO_UDP;
  struct listener_key key = {outer->destination, outer->source,
                             is_udp ? bpf_ntohs(outer->port.destination) : 0};
  if (is_udp && !key.port) return NULL;
  struct listener *listener = bpf_map_lookup_elem(&listeners, &key);
  if (listener) return listener;
  key.remote = (struct address){};
  return bpf_map_lookup_elem(&listeners, &key);
}

// Checks the header of a packet whose inner packet has been parsed.
INLINE bool listener_admits(struct __sk_buff *skb, const struct listener *listener, const struct outer *outer,
                            const struct packet *packet) {
  if (!packet->hop_limit) return false; // RFC 2003 §3.1
  if (outer->protocol != IPPROTO_UDP) return outer->protocol == next_header_of(packet);
  return format_matches(skb, listener->format, packet->offset, packet->ipv6);
}

INLINE bool is_in_tunnel_range(__u32 device, bool is_source, const struct address *address) {
  struct tunnel_range_key key = {64 + 128, device, is_source, *address};
  return bpf_map_lookup_elem(&tunnel_ranges, &key);
}
