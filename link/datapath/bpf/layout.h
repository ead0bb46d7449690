// Generated from ../maps/layout.ts, which says what each field means. Do not edit.
#pragma once
#include <linux/types.h>

#define ROUTER_MAC {2, 174, 0, 0, 0, 1}
#define POD_MAC_MARK 687
#define PATH_SLOTS 8

#define INBOUND_SLOTS 3
#define RULE_SLOTS 16
#define MAX_TEMPLATE_BYTES 32

#define SILENCE_MS 200
#define LARGE_PACKET_BYTES 1100

#define INNER_PREFIX 0xfdae7767U

#define SLOW_PATH_QUEUE 8192
#define SLOW_PATH_SHARE 512

#define NO_ROLE 0
#define LAST_DROP_REASON 30

#define MARK_UNJUDGED 2927624257U
#define MARK_UNTRANSLATED 2927624258U
#define MARK_ADMITTED 16
#define FLOW_OURS 4101
#define FLOW_OURS_MASK 65533
#define FLOW_FAST 2
#define FLOW_GENERATION_SHIFT 16

#define FORM_MAC_MARK 688
#define PROBE_MAGIC 0xae8070726f626501ULL
#define VXLAN_PORT_OFFSET 2
#define PLAIN_LINKS 8
// clang-format off
#define PLAIN_IPV4_RANGES(EACH) \
  EACH(0xa000000, 0xff000000) \
  EACH(0xac100000, 0xfff00000) \
  EACH(0xc0a80000, 0xffff0000) \
  EACH(0x64400000, 0xffc00000) \
  EACH(0xc6120000, 0xfffe0000) \
  EACH(0xf0000000, 0xf0000000)
#define PLAIN_IPV6_RANGES(EACH) \
  EACH(0xfc000000, 0xfe000000)
// clang-format on

enum {
  FORM_PLAIN = 1,
  FORM_VXLAN = 2,
};

enum {
  FAMILY_IPV4 = 1,
  FAMILY_IPV6 = 2,
};

enum {
  STACK_POLICY = 1,
  STACK_SHAPING = 2,
  STACK_SUBNET = 4,
};

enum {
  PROTOCOL_AERO = 0,
  PROTOCOL_OMNI = 1,
};

enum {
  ROLE_CLIENT = 0,
  ROLE_SERVER = 1,
  ROLE_RELAY = 2,
};

enum {
  ROUTE_SERVICE = 0,
  ROUTE_LOCAL = 1,
  ROUTE_NEIGHBOR = 2,
  ROUTE_OUTSIDE = 3,
};

enum {
  ACTION_DIRECT = 0,
  ACTION_RELAYED = 1,
  ACTION_FORWARDED = 2,
  ACTION_DELIVERED = 3,
};

enum {
  PAIRING_4IN4 = 1,
  PAIRING_6IN4 = 2,
  PAIRING_4IN6 = 4,
  PAIRING_6IN6 = 8,
};

enum {
  DROP_MALFORMED = 0,
  DROP_BAD_CHECKSUM = 1,
  DROP_UNSUPPORTED = 2,
  DROP_UNKNOWN_NEIGHBOR = 3,
  DROP_FORGED_SOURCE = 4,
  DROP_NO_ROUTE = 5,
  DROP_LOOP = 6,
  DROP_TOO_BIG = 7,
  DROP_FRAGMENT_OVERLAP = 8,
  DROP_FRAGMENT_TIMEOUT = 9,
  DROP_LIMIT = 10,
  DROP_UNEXPECTED = 11,
  DROP_KERNEL_REFUSED = 12,
  DROP_UNSIGNED = 13,
  DROP_UNKNOWN_SENDER = 14,
  DROP_BAD_SIGNATURE = 15,
  DROP_WRONG_RECEIVER = 16,
  DROP_REPLAYED = 17,
  DROP_EXPIRED = 18,
  DROP_STALE_EPOCH = 19,
  DROP_UNENCRYPTED = 20,
  DROP_NO_SESSION = 21,
  DROP_NO_LISTENER = 22,
  DROP_DENIED = 23,
  DROP_FRAGMENT_SIZE = 24,
  DROP_OUT_OF_WINDOW = 25,
  DROP_DUPLICATE = 26,
  DROP_BAD_KEY = 27,
  DROP_CIRCUIT_OPEN = 28,
  DROP_UNATTACHED = 29,
  DROP_LINK_LOCAL = 30,
};

struct address {
  __be32 word[4];
};

struct role {
  __u32 default_neighbor;
  __u32 device;
  __u32 alive_at;
  __u8 kind;
  __u8 pairings;
  __u8 optimize;
  __u8 protocol;
};

struct underlay_key {
  struct address address;
  __u32 role_port;
};

struct underlay {
  __u32 ifindex;
  __u8 encrypted;
  __u8 padding[3];
};

struct origin_key {
  struct address address;
  __u16 port;
  __u16 role_port;
};

struct path {
  struct address remote;
  struct address local;
  struct address next_hop;
  __u32 ifindex;
  __u16 port;
  __u16 mtu;
  __u8 underlay;
  __u8 proven;
  __u8 on_node;
  __u8 bare;
};

struct neighbor {
  __u8 id[16];
  __u32 cluster_id;
  __u16 room;
  __u8 trusted;
  __u8 transit;
  __u8 choice[64];
  struct path paths[8];
};

struct path_forms {
  struct address remote;
  __u32 ifindex;
  __u8 macs[12];
  __u8 plain;
  __u8 vxlan;
  __u16 padding;
};

struct forms {
  struct path_forms paths[8];
};

struct plain_sender_key {
  __u32 ifindex;
  __u8 mac[6];
  __u16 padding;
};

struct plain_origin {
  __u32 neighbor;
  __u8 slot;
  __u8 other_slots;
  __u16 padding;
};

struct plain_sender {
  struct plain_origin links[8];
};

struct path_activity {
  __u32 sent_at;
  __u32 large_sent_at;
  __u32 received_at;
  __u32 waiting_since;
};

struct activity {
  struct path_activity paths[8];
};

struct silence {
  __u32 neighbor;
  __u32 slot;
};

struct vector {
  struct address source;
  struct address destination;
  __u32 index;
  __u32 initial;
  __u32 window;
  __u16 seed;
  __u8 bulk;
  __u8 padding;
};

struct rule {
  __u16 first_source;
  __u16 last_source;
  __u16 first_destination;
  __u16 last_destination;
  __u8 first_protocol;
  __u8 last_protocol;
  __u8 first_dscp;
  __u8 last_dscp;
  __u8 family;
  __u8 needs_ports;
  __u8 mask;
  __u8 copies;
};

struct adaptation {
  struct vector outbound[1];
  struct vector inbound[3];
  struct rule rules[16];
  __u32 sent;
};

struct format {
  __u8 ipv4[32];
  __u8 ipv6[32];
  __u8 mask[32];
  __u32 length;
  __u16 port;
  __u8 entropy;
  __u8 slow;
};

struct listener_key {
  struct address local;
  struct address remote;
  __u32 port;
};

struct listener {
  struct format format[1];
  __u32 role_port;
  __u32 device;
};

struct tunnel {
  struct path path[1];
  struct format format[1];
  __u32 role_port;
};

struct tunnel_range_key {
  __u32 bits;
  __u32 device;
  __u32 is_source;
  struct address address;
};

struct cluster_range_key {
  __u32 bits;
  __u32 role_port;
  __u32 cluster_id;
  struct address address;
};

struct route_key {
  __u32 bits;
  __u32 role_port;
  struct address address;
};

struct route {
  struct address base;
  __u32 neighbor;
  __u32 ifindex;
  __u32 generation;
  __u32 forwarded_at;
  __u32 accepted_at;
  __u8 mac[6];
  __u8 length;
  __u8 kind;
  __u8 forward;
  __u8 accept;
  __u8 via_stack;
  __u8 departed;
};

struct grant_key {
  struct address source;
  __u32 length;
  __u32 neighbor;
};

struct allowed_ip_key {
  __u32 bits;
  __u32 ifindex;
  struct address address;
};

struct allowed_ip {
  struct address peer;
  __u16 peer_port;
  __u16 role_port;
};

struct bare_source_key {
  struct address source;
  struct address peer;
  __u16 peer_port;
  __u16 role_port;
  __u16 length;
  __u16 underlay;
};

struct gro_device_key {
  __u32 role_port;
  __u32 ifindex;
};

struct splitter {
  __u32 entry;
  __u32 exit;
  __u32 gro_device;
};

struct attachment {
  __u32 role_port;
  __u32 second;
  __u32 spent;
  __u32 multicast_second;
  __u32 multicast_spent;
  __u8 marks;
  __u8 dscp;
  __u8 isolates_ingress;
  __u8 isolates_egress;
};

struct conntrack_settings {
  __u32 tcp_ms;
  __u32 udp_ms;
  __u32 udp_stream_ms;
  __u32 generation;
};

struct counters {
  __u64 packets[4];
  __u64 bytes[4];
  __u64 drops[32];
  __u32 second;
  __u32 spent;
};

struct report {
  __u32 role_port;
  __u32 size;
  __u8 quote[48];
};

struct drop_watch {
  __u32 until;
  __u32 second;
  __u32 spent;
};

struct drop_report {
  __u32 role_port;
  __u32 reason;
  __u32 second;
  __u32 size;
  __u8 quote[64];
};
