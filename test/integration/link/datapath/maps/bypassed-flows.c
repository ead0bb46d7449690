// The map in which earlier programs noted the flows that they kept out of conntrack.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(key_size, 40);
  __uint(value_size, 12);
  __uint(max_entries, 131072);
  __uint(pinning, LIBBPF_PIN_BY_NAME);
} bypassed_flows SEC(".maps");
