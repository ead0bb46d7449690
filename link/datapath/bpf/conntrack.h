// This file asks conntrack whether a packet may skip the host's stack. Every flow opens through the stack,
// where kube-proxy translates it, the policy table judges it and our forward chain marks its entry.
#pragma once
#include "maps.h"

// A flow that conntrack lets the programs carry, as seen from one of its packets.
struct flow {
  struct address source, destination; // The packet's addresses after NAT.
  __be16 ports[2], translated_ports[2];
  bool is_translated, has_dnat;
  bool is_judged; // The policy rules that are now in force have admitted it.
};

#ifndef WITHOUT_CONNTRACK

// Marks a function that handles a flow. It is not inlined, and so is verified once.
#define FLOW_STEP __noinline

// The kernel's own types, with only the fields that are read. libbpf finds their offsets as it loads.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
union nf_inet_addr {
  __u32 all[4];
};
union nf_conntrack_man_proto {
  __be16 all;
};
struct nf_conntrack_man {
  union nf_inet_addr u3;
  union nf_conntrack_man_proto u;
};
struct nf_conntrack_tuple {
  struct nf_conntrack_man src;
  struct {
    union nf_inet_addr u3;
    union {
      __be16 all;
    } u;
  } dst;
};
struct nf_conntrack_tuple_hash {
  struct nf_conntrack_tuple tuple;
};
struct ip_ct_tcp {
  __u8 state;
};
struct nf_ct_udp {
  unsigned long stream_ts;
};
union nf_conntrack_proto {
  struct ip_ct_tcp tcp;
  struct nf_ct_udp udp;
};
struct nf_conn {
  struct nf_conntrack_tuple_hash tuplehash[2];
  unsigned long status;
  __u32 mark;
  union nf_conntrack_proto proto;
};
#pragma clang attribute pop

struct bpf_ct_opts {
  __s32 netns_id, error;
  __u8 l4proto, dir, reserved[2];
};

struct nf_conn *bpf_skb_ct_lookup(struct __sk_buff *, struct bpf_sock_tuple *, __u32, struct bpf_ct_opts *,
                                  __u32) __ksym;
int bpf_ct_change_timeout(struct nf_conn *, __u32) __ksym;
int bpf_ct_change_status(struct nf_conn *, __u32) __ksym;
void bpf_ct_release(struct nf_conn *) __ksym;

// From linux/netfilter/nf_conntrack_common.h and nf_conntrack_tcp.h.
#define IPS_SEEN_REPLY (1 << 1)
#define IPS_ASSURED (1 << 2)
#define IPS_SRC_NAT (1 << 4)
#define IPS_DST_NAT (1 << 5)
#define IPS_SEQ_ADJUST (1 << 6)
#define IPS_DYING (1 << 9)
#define IPS_FIXED_TIMEOUT (1 << 10)
#define IPS_HELPER (1 << 13)
#define IP_CT_DIR_ORIGINAL 0
#define IP_CT_DIR_REPLY 1
#define TCP_CONNTRACK_ESTABLISHED 3

struct transport_start {
  __be16 ports[2];
  __u8 rest[TCP_FLAGS - 2 * sizeof(__be16)];
  __u8 tcp_flags;
};

// False for what conntrack itself must see: any other protocol, fragments, options, and SYN, FIN and RST.
INLINE bool read_ports(struct __sk_buff *skb, const struct packet *packet, __be16 ports[2]) {
  struct transport_start start = {};
  bool is_tcp = packet->protocol == IPPROTO_TCP;
  if (packet->unusual || (!is_tcp && packet->protocol != IPPROTO_UDP)) return false;
  if (is_tcp ? bpf_skb_load_bytes(skb, packet->transport, &start, sizeof start)
             : bpf_skb_load_bytes(skb, packet->transport, &start, sizeof(struct udphdr)))
    return false;
  ports[0] = start.ports[0];
  ports[1] = start.ports[1];
  return !(start.tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST));
}

INLINE struct nf_conn *find_entry(struct __sk_buff *skb, const struct address *source,
                                  const struct address *destination, __be16 source_port,
                                  __be16 destination_port, struct bpf_ct_opts *options) {
  struct bpf_sock_tuple tuple;
  if (is_ipv4(source)) {
    tuple.ipv4 = (typeof(tuple.ipv4)){source->word[3], destination->word[3], source_port, destination_port};
    return bpf_skb_ct_lookup(skb, &tuple, sizeof tuple.ipv4, options, sizeof *options);
  }
  __builtin_memcpy(tuple.ipv6.saddr, source, sizeof *source);
  __builtin_memcpy(tuple.ipv6.daddr, destination, sizeof *destination);
  tuple.ipv6.sport = source_port;
  tuple.ipv6.dport = destination_port;
  return bpf_skb_ct_lookup(skb, &tuple, sizeof tuple.ipv6, options, sizeof *options);
}

// Whether an answered UDP flow has lasted long enough to be no single exchange. The verifier checks a read
// from a union against its first member, whose fields are smaller, so this reads the time's low four bytes
// one by one.
INLINE bool is_udp_stream(const struct nf_conn *entry) {
  const volatile __u8 *time = (const __u8 *)&entry->proto.udp.stream_ts;
  __u32 since = time[0] | time[1] << 8 | time[2] << 16 | (__u32)time[3] << 24;
  return entry->status & IPS_ASSURED || (__s32)(bpf_jiffies64() - since) > 0;
}

// Gives the entry the time-out that the stack would. Returns false, and gives none, if the packet needs the
// stack.
INLINE bool renew_entry(struct nf_conn *entry, const struct bpf_ct_opts *found,
                        const struct conntrack_settings *settings) {
  __u32 status = entry->status, timeout_ms = 0;
  if ((entry->mark & (FLOW_OURS_MASK | FLOW_FAST)) != (FLOW_OURS | FLOW_FAST) ||
      status & (IPS_HELPER | IPS_SEQ_ADJUST | IPS_FIXED_TIMEOUT | IPS_DYING))
    return false;
  if (found->l4proto == IPPROTO_TCP) {
    if (status & IPS_ASSURED && entry->proto.tcp.state == TCP_CONNTRACK_ESTABLISHED)
      timeout_ms = settings->tcp_ms;
  } else if (!(status & IPS_SEEN_REPLY)) {
    if (found->dir == IP_CT_DIR_ORIGINAL) timeout_ms = settings->udp_ms;
  } else if (!is_udp_stream(entry)) {
    timeout_ms = settings->udp_ms;
  } else {
    // A full table evicts only entries that are not assured.
    if (!(status & IPS_ASSURED)) bpf_ct_change_status(entry, status | IPS_ASSURED);
    timeout_ms = settings->udp_stream_ms;
  }
  return timeout_ms && !bpf_ct_change_timeout(entry, timeout_ms);
}

#define ADDRESS_OF(stored, ipv6)                                                                             \
  ((ipv6) ? (struct address){{(stored).all[0], (stored).all[1], (stored).all[2], (stored).all[3]}}           \
          : mapped((stored).all[0]))

// A translated packet is the inverse of what the other direction sends.
INLINE void invert(const struct nf_conntrack_tuple *other, bool ipv6, struct flow *flow) {
  flow->source = ADDRESS_OF(other->dst.u3, ipv6);
  flow->destination = ADDRESS_OF(other->src.u3, ipv6);
  flow->translated_ports[0] = other->dst.u.all;
  flow->translated_ports[1] = other->src.u.all;
}

// Fills in `flow` and keeps its entry alive. Returns false if the packet needs the stack.
FLOW_STEP int find_flow(struct __sk_buff *skb, const struct packet *packet, struct flow *flow) {
  const struct conntrack_settings *settings = bpf_map_lookup_elem(&conntrack, &(__u32){0});
  if (!packet || !flow || !settings || packet->hop_limit <= 1 || !read_ports(skb, packet, flow->ports))
    return false;
  struct bpf_ct_opts options = {.netns_id = BPF_F_CURRENT_NETNS, .l4proto = packet->protocol};
  struct nf_conn *entry =
      find_entry(skb, &packet->source, &packet->destination, flow->ports[0], flow->ports[1], &options);
  if (!entry) return false;
  bool is_carried = renew_entry(entry, &options, settings);
  if (is_carried) {
    if (options.dir == IP_CT_DIR_ORIGINAL)
      invert(&entry->tuplehash[IP_CT_DIR_REPLY].tuple, packet->ipv6, flow);
    else
      invert(&entry->tuplehash[IP_CT_DIR_ORIGINAL].tuple, packet->ipv6, flow);
    flow->is_translated = entry->status & (IPS_SRC_NAT | IPS_DST_NAT);
    flow->has_dnat = entry->status & IPS_DST_NAT;
    flow->is_judged = settings->generation && entry->mark >> FLOW_GENERATION_SHIFT == settings->generation;
  }
  bpf_ct_release(entry);
  return is_carried;
}

// For a packet that comes out of the stack. Conntrack has missed most of a carried connection, so it can take
// its data for unacknowledged and leave it five minutes to live. An idle connection must outlast that.
FLOW_STEP int restore_timeout(struct __sk_buff *skb, const struct packet *packet) {
  const struct conntrack_settings *settings = bpf_map_lookup_elem(&conntrack, &(__u32){0});
  __be16 ports[2];
  if (!packet || !settings || packet->protocol != IPPROTO_TCP || !read_ports(skb, packet, ports)) return 0;
  struct bpf_ct_opts options = {.netns_id = BPF_F_CURRENT_NETNS, .l4proto = IPPROTO_TCP};
  struct nf_conn *entry =
      find_entry(skb, &packet->destination, &packet->source, ports[1], ports[0], &options);
  if (!entry) return 0;
  renew_entry(entry, &options, settings);
  bpf_ct_release(entry);
  return 0;
}

#else // A kernel refuses a program that so much as names a function that it lacks.

// These then fold to nothing, and a call that passed no arguments would not verify.
#define FLOW_STEP INLINE

INLINE int find_flow(struct __sk_buff *skb, const struct packet *packet, struct flow *flow) {
  return (void)skb, (void)packet, (void)flow, false;
}

INLINE int restore_timeout(struct __sk_buff *skb, const struct packet *packet) {
  return (void)skb, (void)packet, 0;
}

#endif
