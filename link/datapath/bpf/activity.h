// This file records when each path last carried data, so that a role need not probe a path that is plainly
// alive.
#pragma once
#include "maps.h"

// The coarse clock moves once a tick, which bounds how often a path's times are written.
INLINE __u32 millis_now(void) { return bpf_ktime_get_coarse_ns() / (NS_PER_SECOND / 1000); }

INLINE struct path_activity *find_activity(__u32 neighbor, __u32 slot) {
  struct activity *activity = bpf_map_lookup_elem(&activities, &neighbor);
  return activity ? &activity->paths[slot % PATH_SLOTS] : NULL;
}

__noinline int note_received(__u32 neighbor, __u32 slot) {
  struct path_activity *path = slot < PATH_SLOTS ? find_activity(neighbor, slot) : NULL;
  if (path) touch(&path->received_at, millis_now());
  return 0;
}

// Only a Client `reports_silence`: the ring has one reader, which is the agent.
__noinline int note_sent(__u32 neighbor, __u32 slot, __u32 size, __u32 reports_silence) {
  struct path_activity *path = find_activity(neighbor, slot);
  __u32 now = millis_now();
  if (!path) return 0;
  if (size > LARGE_PACKET_BYTES) touch(&path->large_sent_at, now);
  if (path->sent_at == now) return 0;
  path->sent_at = now;
  __u32 waited = now - path->waiting_since;
  if (!path->waiting_since || path->received_at - path->waiting_since <= waited) {
    path->waiting_since = now;
  } else if (waited >= SILENCE_MS) {
    path->waiting_since = now;
    struct silence silence = {neighbor, slot % PATH_SLOTS};
    if (reports_silence) bpf_ringbuf_output(&silences, &silence, sizeof silence, 0);
  }
  return 0;
}
