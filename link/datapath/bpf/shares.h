// This file shares a Client's slow path among its pods. The TAP device has one queue, which one pod could
// keep full, and it drops instead of pushing back, so no qdisc before it would help. Each pod may therefore
// add SLOW_PATH_SHARE packets, and as many again once the Client has read the first of those.
#pragma once
#include "accounting.h"

// The device by which the packet entered the node, or 0 for the node's own.
struct share_key {
  __u32 role_port, ifindex;
};

struct share {
  __u32 first; // The value of `slow_path_written` after the first packet.
  __u32 spent;
};

MAP(slow_path_shares, BPF_MAP_TYPE_LRU_HASH, struct share_key, struct share, 8192, 0);

// Returns whether the packet may join the queue. Races between CPUs can only let a few more through.
__noinline int take_share(struct __sk_buff *skb, __u32 role_port) {
  __u32 *written = bpf_map_lookup_elem(&slow_path_written, &role_port);
  __u32 *read = bpf_map_lookup_elem(&slow_path_read, &role_port);
  if (!written || !read) return true;
  struct share_key key = {role_port, skb->ingress_ifindex};
  struct share *share = bpf_map_lookup_elem(&slow_path_shares, &key);
  // The difference wraps around once that packet has been read.
  bool is_waiting = share && share->first - *read - 1 < SLOW_PATH_QUEUE;
  if (is_waiting && share->spent >= SLOW_PATH_SHARE) return false;
  __sync_fetch_and_add(written, 1);
  struct share fresh = {*written, 1};
  if (is_waiting)
    share->spent++;
  else if (share)
    *share = fresh;
  else
    bpf_map_update_elem(&slow_path_shares, &key, &fresh, BPF_ANY);
  return true;
}

VERDICT INLINE int to_queue(struct __sk_buff *skb, __u32 role_port) {
  return take_share(skb, role_port) ? PASS : drop(skb, role_port, DROP_LIMIT);
}
