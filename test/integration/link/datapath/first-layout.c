// The maps as layout 1 pinned them, and a program to stand where its dispatcher stood.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define MAP(name, kind, key_bytes, value_bytes, size, flags)                                                 \
  struct {                                                                                                   \
    __uint(type, BPF_MAP_TYPE_##kind);                                                                       \
    __uint(key_size, key_bytes);                                                                             \
    __uint(value_size, value_bytes);                                                                         \
    __uint(max_entries, size);                                                                               \
    __uint(map_flags, flags);                                                                                \
    __uint(pinning, LIBBPF_PIN_BY_NAME);                                                                     \
  } name SEC(".maps")

MAP(stations, HASH, 4, 48, 256, BPF_F_NO_PREALLOC);
MAP(attachments, HASH, 4, 12, 8192, BPF_F_NO_PREALLOC);
MAP(origins, HASH, 20, 4, 65536, BPF_F_NO_PREALLOC);
MAP(paths, HASH, 4, 60, 65536, BPF_F_NO_PREALLOC);
MAP(grants, HASH, 24, 4, 131072, BPF_F_NO_PREALLOC);
MAP(routes, LPM_TRIE, 24, 48, 4194304, BPF_F_NO_PREALLOC);
MAP(stack_flows, LRU_HASH, 40, 4, 262144, 0);
MAP(bypassed_flows, LRU_HASH, 40, 12, 131072, 0);

SEC("tc")
int from_wire(struct __sk_buff *skb) { return -1; }

char LICENSE[] SEC("license") = "Dual BSD/GPL";
