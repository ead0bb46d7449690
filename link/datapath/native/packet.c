// Packet sockets, each on one interface. They bind no port.
#include "addon.h"
#include <arpa/inet.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <netinet/icmp6.h>
#include <sys/socket.h>
#include <unistd.h>

#define NEXT_HEADER (ETH_HLEN + 6)
#define SOURCE (ETH_HLEN + 8)
#define DESTINATION (ETH_HLEN + 24)
#define PAYLOAD (ETH_HLEN + 40)
#define DHCPV6_SERVER_PORT 547

#define LOAD(size, offset) BPF_STMT(BPF_LD | BPF_ABS | size, offset)
// Each branch is the number of instructions to skip.
#define IF_EQUAL(value, then, otherwise) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, then, otherwise)
#define ACCEPT BPF_STMT(BPF_RET | BPF_K, UINT32_MAX)
#define REJECT BPF_STMT(BPF_RET | BPF_K, 0)

// What hosts say to their router.
static struct sock_filter for_router[] = {
    // DHCPv6 clients always multicast. Unicast to that port is the workload's own traffic.
    LOAD(BPF_B, NEXT_HEADER),
    IF_EQUAL(IPPROTO_UDP, 0, 4),
    LOAD(BPF_H, DESTINATION),
    IF_EQUAL(0xff02, 0, 9),
    LOAD(BPF_H, PAYLOAD + 2),
    IF_EQUAL(DHCPV6_SERVER_PORT, 6, 7),
    // Router Solicitations, and the Neighbor Solicitations of hosts with no address yet.
    IF_EQUAL(IPPROTO_ICMPV6, 0, 6),
    LOAD(BPF_B, PAYLOAD),
    IF_EQUAL(ND_ROUTER_SOLICIT, 3, 0),
    IF_EQUAL(ND_NEIGHBOR_SOLICIT, 0, 3),
    LOAD(BPF_W, SOURCE),
    IF_EQUAL(0, 0, 1),
    ACCEPT,
    REJECT,
};

EXPORT(routerSocketOpen, "i") {
  struct sock_fprog filter = {.len = sizeof for_router / sizeof *for_router, .filter = for_router};
  struct sockaddr_ll device = {
      .sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_IPV6), .sll_ifindex = args[0].number};
  // With no protocol it hears nothing until it is bound, by when the filter is on.
  int fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) ||
      bind(fd, (struct sockaddr *)&device, sizeof device))
    return fail_closing(env, "open packet socket", fd);
  return number(env, fd);
}

// Each frame, in both directions, has a `struct virtio_net_hdr` before it.
EXPORT(packetSocketOpen, "ii") {
  const int on = 1;
  struct sockaddr_ll device = {
      .sll_family = AF_PACKET, .sll_protocol = htons(args[1].number), .sll_ifindex = args[0].number};
  int fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0 || setsockopt(fd, SOL_PACKET, PACKET_VNET_HDR, &on, sizeof on) ||
      bind(fd, (struct sockaddr *)&device, sizeof device))
    return fail_closing(env, "open packet socket", fd);
  enlarge_buffers(fd);
  return number(env, fd);
}

// The only error is ENETDOWN, reported once. The socket resumes by itself when the interface is up again.
EXPORT(packetSocketRead, "ib") {
  return number(env, TEMP_FAILURE_RETRY(read(args[0].number, args[1].data, args[1].size)));
}
