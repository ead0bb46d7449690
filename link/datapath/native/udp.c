// UDP with what a tunnel needs and node:dgram lacks: the local address, interface, TTL, traffic class
// and DF of each datagram, zero checksums over IPv6, and ICMP errors. Raw sockets take the same calls.
#include "addon.h"
#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <linux/errqueue.h>
#include <unistd.h>

#define SEND_BUFFER_BYTES (4 << 20)
// All neighbors' pods share this queue, so it must outlast a pause of the process during one pod's flood.
#define RECEIVE_BUFFER_BYTES (16 << 20)
#define CONTROL_BYTES 256

struct meta {
  struct in6_addr remote; // IPv4 is mapped.
  struct in6_addr local;
  uint16_t port; // Network order.
  uint8_t hop_limit;
  uint8_t traffic_class;
  uint8_t dont_fragment;
  uint8_t forced;          // The routes lead elsewhere than `ifindex`.
  uint16_t fragment_bytes; // The largest of those that it came in, or 0.
  uint32_t ifindex;        // 0: wherever the routes lead.
  uint32_t segment_size;   // Of each datagram, if there are several back to back. Otherwise 0.
};

union peer {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
};

union control {
  struct cmsghdr aligned;
  char bytes[CONTROL_BYTES];
};

static int set(int fd, int level, int option, int value) {
  return setsockopt(fd, level, option, &value, sizeof value);
}

static int configure_ipv4(int fd) {
  return set(fd, SOL_IP, IP_RECVTTL, 1) || set(fd, SOL_IP, IP_RECVTOS, 1) || set(fd, SOL_IP, IP_RECVERR, 1) ||
         set(fd, SOL_IP, IP_PKTINFO, 1) || set(fd, SOL_IP, IP_RECVFRAGSIZE, 1);
}

static int configure_ipv6(int fd) {
  return set(fd, SOL_IPV6, IPV6_RECVHOPLIMIT, 1) || set(fd, SOL_IPV6, IPV6_RECVTCLASS, 1) ||
         set(fd, SOL_IPV6, IPV6_RECVERR, 1) || set(fd, SOL_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE) ||
         set(fd, SOL_IPV6, IPV6_DONTFRAG, 1) || set(fd, SOL_IPV6, IPV6_RECVPKTINFO, 1) ||
         set(fd, SOL_IPV6, IPV6_RECVFRAGSIZE, 1) ||
         set(fd, SOL_IPV6, IPV6_FREEBIND, 1); // An anycast address is ours by a route alone.
}

static int configure_udp6(int fd) {
  return configure_ipv6(fd) || set(fd, SOL_IPV6, IPV6_V6ONLY, 1) || set(fd, SOL_UDP, UDP_NO_CHECK6_RX, 1);
}

void enlarge_buffers(int fd) {
  // Without CAP_NET_ADMIN, the host's rmem_max caps the buffer.
  if (set(fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES))
    set(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
  // What waits for ARP on a silent underlay counts against this, and must not hold up the others.
  if (set(fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES))
    set(fd, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES);
}

EXPORT(rawOpen, "ii") {
  bool v4 = args[0].number == 4;
  int fd = socket(v4 ? AF_INET : AF_INET6, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, args[1].number);
  if (fd < 0 || (v4 ? configure_ipv4(fd) : configure_ipv6(fd)))
    return fail_closing(env, "open raw socket", fd);
  enlarge_buffers(fd);
  return number(env, fd);
}

EXPORT(udpOpen, "ii") {
  bool v4 = args[0].number == 4;
  union peer self = {0};
  self.any.sa_family = v4 ? AF_INET : AF_INET6;
  self.v4.sin_port = htons(args[1].number); // At the same offset in both families.
  int fd = socket(self.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0 || (v4 ? configure_ipv4(fd) : configure_udp6(fd)))
    return fail_closing(env, "open UDP socket", fd);
  enlarge_buffers(fd);
  if (bind(fd, &self.any, v4 ? sizeof self.v4 : sizeof self.v6)) return fail_closing(env, "bind", fd);
  return number(env, fd);
}

EXPORT(udpSetGro, "it") {
  return set(args[0].number, SOL_UDP, UDP_GRO, args[1].number) ? fail(env, "UDP_GRO", errno) : NULL;
}

// Any process may bind a socket to an interface, but it takes CAP_NET_RAW to undo that.
static bool may_unbind(void) {
  static int answer = -1;
  const int loopback = 1;
  int fd = answer < 0 ? socket(AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0) : -1;
  if (fd >= 0) {
    answer = !set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, loopback) && !set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, 0);
    close(fd);
  }
  return answer > 0;
}

static struct in6_addr mapped(struct in_addr ipv4) {
  return (struct in6_addr){.s6_addr32 = {0, 0, htonl(0xffff), ipv4.s_addr}};
}

static void note_arrival(struct meta *meta, const struct cmsghdr *header) {
  const struct in_pktinfo *v4 = (const void *)CMSG_DATA(header);
  const struct in6_pktinfo *v6 = (const void *)CMSG_DATA(header);
  bool is_ipv4 = header->cmsg_level == SOL_IP;
  meta->local = is_ipv4 ? mapped(v4->ipi_addr) : v6->ipi6_addr;
  meta->ifindex = is_ipv4 ? (uint32_t)v4->ipi_ifindex : v6->ipi6_ifindex;
}

static void note_peer(struct meta *meta, const union peer *peer) {
  meta->port = peer->v4.sin_port;
  meta->remote = peer->any.sa_family == AF_INET6 ? peer->v6.sin6_addr : mapped(peer->v4.sin_addr);
}

static bool is(const struct cmsghdr *header, int ipv4_type, int ipv6_type) {
  return header->cmsg_type == (header->cmsg_level == SOL_IP ? ipv4_type : ipv6_type);
}

static int value_of(const struct cmsghdr *header) {
  return header->cmsg_len == CMSG_LEN(1) ? *CMSG_DATA(header) : *(const int *)CMSG_DATA(header);
}

// Reads a datagram, or with MSG_ERRQUEUE an error. Sets `*mtu` if that reports one.
static ssize_t receive(int fd, struct iovec data, int flags, struct meta *meta, uint32_t *mtu) {
  union peer peer = {0};
  union control control;
  struct msghdr message = {&peer, sizeof peer, &data, 1, &control, sizeof control, 0};
  ssize_t size = recvmsg(fd, &message, flags);
  if (size < 0) return -1;
  note_peer(meta, &peer);
  meta->fragment_bytes = meta->segment_size = 0;
  for (struct cmsghdr *header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    const struct sock_extended_err *error = (const void *)CMSG_DATA(header);
    if (header->cmsg_level == SOL_UDP) {
      if (header->cmsg_type == UDP_GRO) meta->segment_size = value_of(header);
      continue;
    }
    if (is(header, IP_PKTINFO, IPV6_PKTINFO)) note_arrival(meta, header);
    if (is(header, IP_TTL, IPV6_HOPLIMIT)) meta->hop_limit = value_of(header);
    if (is(header, IP_TOS, IPV6_TCLASS)) meta->traffic_class = value_of(header);
    if (is(header, IP_RECVFRAGSIZE, IPV6_RECVFRAGSIZE)) meta->fragment_bytes = value_of(header);
    if (is(header, IP_RECVERR, IPV6_RECVERR) && error->ee_errno == EMSGSIZE) *mtu = error->ee_info;
  }
  return size;
}

// Any failure reads as "nothing now": the socket stays readable if there is more, and what an
// ICMP error had to say is in the error queue.
EXPORT(udpReceive, "ibb") {
  uint32_t unused;
  if (args[2].size != sizeof(struct meta)) return fail(env, "udpReceive", EINVAL);
  return number(
      env, receive(args[0].number, (struct iovec){args[1].data, args[1].size}, 0, args[2].data, &unused));
}

EXPORT(udpTakeError, "ib") {
  uint32_t mtu = 0;
  if (args[1].size != sizeof(struct meta)) return fail(env, "udpTakeError", EINVAL);
  bool taken = receive(args[0].number, (struct iovec){0}, MSG_ERRQUEUE, args[1].data, &mtu) >= 0;
  return number(env, taken ? (int64_t)mtu : -1);
}

static void append(struct msghdr *message, int level, int type, const void *data, size_t size) {
  struct cmsghdr *header = (void *)((char *)message->msg_control + message->msg_controllen);
  *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
  memcpy(CMSG_DATA(header), data, size);
  message->msg_controllen += CMSG_SPACE(size);
}

EXPORT(udpSend, "ibb") {
  if (args[2].size != sizeof(struct meta)) return fail(env, "udpSend", EINVAL);
  const struct meta *meta = args[2].data;
  int fd = args[0].number, hop_limit = meta->hop_limit, traffic_class = meta->traffic_class;
  union peer peer;
  union control control = {0};
  struct iovec data = {args[1].data, args[1].size};
  struct msghdr message = {&peer, sizeof peer, &data, 1, &control, 0, 0};
  bool binds = false;

  if (IN6_IS_ADDR_V4MAPPED(&meta->remote)) {
    struct in_pktinfo source = {.ipi_ifindex = meta->ifindex, .ipi_spec_dst = {meta->local.s6_addr32[3]}};
    peer.v4 = (struct sockaddr_in){AF_INET, meta->port, {meta->remote.s6_addr32[3]}, {0}};
    append(&message, SOL_IP, IP_PKTINFO, &source, sizeof source);
    append(&message, SOL_IP, IP_TTL, &hop_limit, sizeof hop_limit);
    append(&message, SOL_IP, IP_TOS, &traffic_class, sizeof traffic_class);
    // Both modes ignore the kernel's idea of the path MTU: our probes decide it.
    set(fd, SOL_IP, IP_MTU_DISCOVER, meta->dont_fragment ? IP_PMTUDISC_PROBE : IP_PMTUDISC_OMIT);
  } else {
    // Beside a source address, IPv6 takes a datagram's interface for a hint. So either the socket is
    // bound for the moment, or the kernel picks among that interface's addresses.
    binds = meta->forced && may_unbind();
    struct in6_pktinfo source = {meta->forced && !binds ? in6addr_any : meta->local, meta->ifindex};
    peer.v6 =
        (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = meta->port, .sin6_addr = meta->remote};
    append(&message, SOL_IPV6, IPV6_PKTINFO, &source, sizeof source);
    append(&message, SOL_IPV6, IPV6_HOPLIMIT, &hop_limit, sizeof hop_limit);
    append(&message, SOL_IPV6, IPV6_TCLASS, &traffic_class, sizeof traffic_class);
  }
  uint16_t segment_size = meta->segment_size;
  if (segment_size) append(&message, SOL_UDP, UDP_SEGMENT, &segment_size, sizeof segment_size);
  if (binds && set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, meta->ifindex)) return number(env, errno);
  // An ICMP error about an earlier datagram, to any peer, fails the next send once.
  bool sent = sendmsg(fd, &message, 0) >= 0 || sendmsg(fd, &message, 0) >= 0;
  int error = sent ? 0 : errno;
  if (binds && set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, 0)) return fail(env, "unbind UDP socket", errno);
  return number(env, error);
}
