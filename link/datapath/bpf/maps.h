// This file defines the maps, which are pinned where maps/pins.ts says. Their sizes are the data path's
// limits, and part of its stored format.
#pragma once
#include "packet.h"

#define MAP(name, kind, key_type, value_type, size, flags)                                                   \
  struct {                                                                                                   \
    __uint(type, kind);                                                                                      \
    __uint(key_size, sizeof(key_type));                                                                      \
    __uint(value_size, sizeof(value_type));                                                                  \
    __uint(max_entries, size);                                                                               \
    __uint(map_flags, flags);                                                                                \
    __uint(pinning, LIBBPF_PIN_BY_NAME);                                                                     \
  } name SEC(".maps")

#define RING(name, bytes)                                                                                    \
  struct {                                                                                                   \
    __uint(type, BPF_MAP_TYPE_RINGBUF);                                                                      \
    __uint(max_entries, bytes);                                                                              \
    __uint(pinning, LIBBPF_PIN_BY_NAME);                                                                     \
  } name SEC(".maps")

// A scratch map holds what does not fit on the stack. Old kernels give 512 bytes to a program and all that it
// calls, and round each frame up to 32. The map is not pinned, and keeps nothing between two packets.
#define SCRATCH(name, value_type)                                                                            \
  struct {                                                                                                   \
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);                                                                 \
    __uint(max_entries, 1);                                                                                  \
    __type(key, __u32);                                                                                      \
    __type(value, value_type);                                                                               \
  } name SEC(".maps")

struct report_key {
  struct address source, destination;
};

// User space writes these.
MAP(roles, BPF_MAP_TYPE_HASH, __u32, struct role, 256, BPF_F_NO_PREALLOC);
MAP(underlays, BPF_MAP_TYPE_HASH, struct underlay_key, struct underlay, 4096, BPF_F_NO_PREALLOC);
MAP(attachments, BPF_MAP_TYPE_HASH, __u32, struct attachment, 8192, BPF_F_NO_PREALLOC);
MAP(origins, BPF_MAP_TYPE_HASH, struct origin_key, __u32, 131072, BPF_F_NO_PREALLOC);
MAP(neighbors, BPF_MAP_TYPE_HASH, __u32, struct neighbor, 65536, BPF_F_NO_PREALLOC);
MAP(cluster_ranges, BPF_MAP_TYPE_LPM_TRIE, struct cluster_range_key, __u32, 262144, BPF_F_NO_PREALLOC);
MAP(grants, BPF_MAP_TYPE_HASH, struct grant_key, __u32, 131072, BPF_F_NO_PREALLOC);
MAP(routes, BPF_MAP_TYPE_LPM_TRIE, struct route_key, struct route, 4194304, BPF_F_NO_PREALLOC);
MAP(adaptations, BPF_MAP_TYPE_HASH, __u32, struct adaptation, 65536, BPF_F_NO_PREALLOC);
MAP(segmentation_devices, BPF_MAP_TYPE_HASH, __u32, __u32, 256, BPF_F_NO_PREALLOC);
MAP(gro_devices, BPF_MAP_TYPE_HASH, struct gro_device_key, __u32, 4096, BPF_F_NO_PREALLOC);
MAP(formats, BPF_MAP_TYPE_HASH, __u32, struct format, 65536, BPF_F_NO_PREALLOC);
MAP(listeners, BPF_MAP_TYPE_HASH, struct listener_key, struct listener, 4096, BPF_F_NO_PREALLOC);
MAP(tunnels, BPF_MAP_TYPE_HASH, __u32, struct tunnel, 1024, BPF_F_NO_PREALLOC);
MAP(tunnel_ranges, BPF_MAP_TYPE_LPM_TRIE, struct tunnel_range_key, __u32, 262144, BPF_F_NO_PREALLOC);
MAP(allowed_ips, BPF_MAP_TYPE_LPM_TRIE, struct allowed_ip_key, struct allowed_ip, 1048576, BPF_F_NO_PREALLOC);
MAP(bare_sources, BPF_MAP_TYPE_HASH, struct bare_source_key, __u32, 131072, BPF_F_NO_PREALLOC);
MAP(forms, BPF_MAP_TYPE_HASH, __u32, struct forms, 65536, BPF_F_NO_PREALLOC);
MAP(plain_senders, BPF_MAP_TYPE_HASH, struct plain_sender_key, struct plain_sender, 16384, BPF_F_NO_PREALLOC);
MAP(splitters, BPF_MAP_TYPE_HASH, __u32, struct splitter, 256, BPF_F_NO_PREALLOC);
MAP(vxlan_devices, BPF_MAP_TYPE_HASH, __u32, __u32, 256, BPF_F_NO_PREALLOC);
MAP(slow_path_read, BPF_MAP_TYPE_HASH, __u32, __u32, 256, BPF_F_NO_PREALLOC);
MAP(drop_watch, BPF_MAP_TYPE_ARRAY, __u32, struct drop_watch, 1, 0);
MAP(conntrack, BPF_MAP_TYPE_ARRAY, __u32, struct conntrack_settings, 1, 0);

// The programs write these.
MAP(counters, BPF_MAP_TYPE_PERCPU_HASH, __u32, struct counters, 256, BPF_F_NO_PREALLOC);
MAP(reported, BPF_MAP_TYPE_LRU_HASH, struct report_key, __u64, 8192, 0);
MAP(activities, BPF_MAP_TYPE_HASH, __u32, struct activity, 65536, BPF_F_NO_PREALLOC);
MAP(slow_path_written, BPF_MAP_TYPE_HASH, __u32, __u32, 256, BPF_F_NO_PREALLOC);
RING(silences, 64 << 10);
RING(reports, 256 << 10);
RING(drop_reports, 128 << 10);

#define NS_PER_SECOND 1000000000ULL

INLINE __u32 seconds_now(void) { return bpf_ktime_get_coarse_ns() / NS_PER_SECOND; }

// Writes only when the time has changed, so that the CPUs do not fight over the cache line.
INLINE void touch(__u32 *time, __u32 now) {
  if (*time != now) *time = now;
}

INLINE struct route *find_route(__u32 role_port, const struct address *address) {
  struct route_key key = {.bits = 32 + 128, .role_port = role_port, .address = *address};
  return bpf_map_lookup_elem(&routes, &key);
}

INLINE struct role *find_role(__u32 port) { return bpf_map_lookup_elem(&roles, &port); }

INLINE struct underlay *find_underlay(__u32 role_port, const struct address *address) {
  struct underlay_key key = {*address, role_port};
  return bpf_map_lookup_elem(&underlays, &key);
}

INLINE __u32 role_port_of(__u32 neighbor) { return neighbor >> 16; }

INLINE struct neighbor *find_neighbor(__u32 number) { return bpf_map_lookup_elem(&neighbors, &number); }

INLINE struct adaptation *find_adaptation(__u32 neighbor) {
  return bpf_map_lookup_elem(&adaptations, &neighbor);
}

// Returns the number of the role's neighbor at this endpoint, or 0.
INLINE __u32 find_origin(__u32 role_port, const struct address *address, __u16 port) {
  struct origin_key key = {*address, port, role_port};
  __u32 *origin = bpf_map_lookup_elem(&origins, &key);
  return origin ? *origin : 0;
}

INLINE bool is_in_cluster(__u32 role_port, __u32 cluster_id, const struct address *address) {
  struct cluster_range_key key = {
      .bits = 64 + 128, .role_port = role_port, .cluster_id = cluster_id, .address = *address};
  return bpf_map_lookup_elem(&cluster_ranges, &key);
}

INLINE struct attachment *find_attachment(__u32 ifindex) {
  return bpf_map_lookup_elem(&attachments, &ifindex);
}
