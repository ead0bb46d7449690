// This file counts packets and drops, and limits the rate at which a flood can reach user space.
#pragma once
#include <linux/pkt_cls.h>
#include "maps.h"

// Leaves the packet to other programs on the hook, and then to the stack.
#define PASS TC_ACT_UNSPEC

#define REFUSALS_PER_SECOND 100      // For each role and CPU.
#define REPORTS_PER_SECOND 250       // For each pod.
#define DROP_REPORTS_PER_SECOND 1000 // For the node, and only while someone watches.

INLINE struct counters *counters_of(__u32 role_port) { return bpf_map_lookup_elem(&counters, &role_port); }

__noinline int count_carried(__u32 role_port, __u32 action, __u32 packets, __u32 bytes) {
  struct counters *counted = counters_of(role_port);
  if (!counted || action > ACTION_DELIVERED) return 0;
  counted->packets[action] += packets;
  counted->bytes[action] += bytes;
  return 0;
}

// Takes one from a budget of `limit` a second, or returns false. Races between CPUs can only let a few more
// through.
INLINE bool spend(__u32 *second, __u32 *spent, __u32 limit, __u32 now) {
  if (*second != now) {
    *second = now;
    *spent = 0;
  }
  return *spent < limit && ++*spent;
}

_Static_assert(LAST_DROP_REASON < sizeof((struct counters *)0)->drops / sizeof(__u64),
               "every drop reason needs a counter");

// A caller that ignored the result would count a drop and let the packet pass.
#define VERDICT __attribute__((warn_unused_result))

// The only way to drop a packet. `inner` is where the packet's own IP header is, behind any tunnel's.
VERDICT __noinline int drop_at(struct __sk_buff *skb, __u32 inner, __u32 role_port, __u32 reason) {
  struct counters *counted = counters_of(role_port) ?: counters_of(NO_ROLE);
  if (counted && reason < sizeof counted->drops / sizeof *counted->drops) counted->drops[reason]++;

  struct drop_watch *watch = bpf_map_lookup_elem(&drop_watch, &(__u32){0});
  __u32 now = seconds_now();
  if (!watch || now >= watch->until || !spend(&watch->second, &watch->spent, DROP_REPORTS_PER_SECOND, now))
    return TC_ACT_SHOT;
  struct drop_report *report = bpf_ringbuf_reserve(&drop_reports, sizeof *report, 0);
  if (!report) return TC_ACT_SHOT;
  report->role_port = role_port;
  report->reason = reason;
  report->second = now;
  report->size =
      skb->len > inner ? load_some(skb, inner, report->quote, skb->len - inner, sizeof report->quote) : 0;
  bpf_ringbuf_submit(report, 0);
  return TC_ACT_SHOT;
}

// From here on the compiler refuses every verdict that discards a packet, so no drop can go uncounted.
#undef TC_ACT_SHOT
#undef TC_ACT_STOLEN
#undef TC_ACT_QUEUED
#undef TC_ACT_TRAP
#pragma GCC poison TC_ACT_SHOT TC_ACT_STOLEN TC_ACT_QUEUED TC_ACT_TRAP

VERDICT INLINE int drop(struct __sk_buff *skb, __u32 role_port, __u32 reason) {
  return drop_at(skb, ETH_HLEN, role_port, reason);
}

// Whether a refused packet may go to the slow path, which counts the drop and can answer or probe the sender.
INLINE bool slow_path_may_refuse(__u32 role_port, __u32 now) {
  struct counters *counted = counters_of(role_port);
  return counted && spend(&counted->second, &counted->spent, REFUSALS_PER_SECOND, now);
}

// Asks the Client to look for a direct path: at most once a second for one source and destination.
INLINE void report_unresolved(struct __sk_buff *skb, const struct packet *packet, struct attachment *sender) {
  struct report_key key = {packet->source, packet->destination};
  if (packet->ipv6) // No IPv6 delegation is longer than 64 bits.
    key.source.word[2] = key.source.word[3] = key.destination.word[2] = key.destination.word[3] = 0;
  __u64 now = bpf_ktime_get_coarse_ns(), *last = bpf_map_lookup_elem(&reported, &key);
  if (last && now - *last < NS_PER_SECOND) return;
  if (!spend(&sender->second, &sender->spent, REPORTS_PER_SECOND, now / NS_PER_SECOND)) return;
  bpf_map_update_elem(&reported, &key, &now, BPF_ANY);

  struct report *report = bpf_ringbuf_reserve(&reports, sizeof *report, 0);
  if (!report) return;
  report->role_port = sender->role_port;
  report->size = load_some(skb, packet->offset, report->quote, packet->length, sizeof report->quote);
  bpf_ringbuf_submit(report, 0);
}
