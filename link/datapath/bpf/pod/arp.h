// This file answers a pod's ARP requests for its IPv4 gateway. No interface holds that address, so the kernel
// would not. Answering here depends on none of the node's routes or ARP sysctls, and keeps the address off
// its uplinks.
#pragma once
#include "../packet.h"

#define IPV4_GATEWAY 0xa9fe0101 // 169.254.1.1
#define ARP_HARDWARE_ETHERNET 1
#define ARP_REQUEST 1
#define ARP_REPLY 2

// RFC 826, for IPv4 over Ethernet.
struct arp_frame {
  struct ethhdr ethernet;
  __be16 hardware, protocol;
  __u8 hardware_length, protocol_length;
  __be16 operation;
  __u8 sender_mac[ETH_ALEN];
  __be32 sender_address;
  __u8 target_mac[ETH_ALEN];
  __be32 target_address;
} __attribute__((packed, aligned(4)));

#define ARP_FRAME_BYTES (offsetof(struct arp_frame, target_address) + sizeof(__be32))

// Turns a request for the gateway into its reply. Returns false, with the frame unchanged, for any other
// frame.
INLINE bool make_gateway_reply(struct __sk_buff *skb) {
  const __u8 router[] = ROUTER_MAC;
  struct arp_frame frame;
  if (bpf_skb_load_bytes(skb, 0, &frame, ARP_FRAME_BYTES) ||
      frame.hardware != bpf_htons(ARP_HARDWARE_ETHERNET) || frame.protocol != bpf_htons(ETH_P_IP) ||
      frame.hardware_length != ETH_ALEN || frame.protocol_length != sizeof(__be32) ||
      frame.operation != bpf_htons(ARP_REQUEST) || frame.target_address != bpf_htonl(IPV4_GATEWAY))
    return false;
  __builtin_memcpy(frame.ethernet.h_dest, frame.sender_mac, ETH_ALEN);
  __builtin_memcpy(frame.ethernet.h_source, router, ETH_ALEN);
  frame.operation = bpf_htons(ARP_REPLY);
  __builtin_memcpy(frame.target_mac, frame.sender_mac, ETH_ALEN);
  frame.target_address = frame.sender_address;
  __builtin_memcpy(frame.sender_mac, router, ETH_ALEN);
  frame.sender_address = bpf_htonl(IPV4_GATEWAY);
  return !bpf_skb_store_bytes(skb, 0, &frame, ARP_FRAME_BYTES, 0);
}
