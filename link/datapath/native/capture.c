// A packet socket that sees every interface, with no link-layer headers.
#include "addon.h"
#include <arpa/inet.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#define BUFFER_BYTES (8 << 20)

struct meta {
  uint32_t seconds, microseconds, ifindex, is_outgoing;
};

EXPORT(captureOpen, "b") {
  struct sock_fprog filter = {.len = args[0].size / sizeof(struct sock_filter), .filter = args[0].data};
  struct sockaddr_ll everywhere = {.sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL)};
  int room = BUFFER_BYTES;
  // With no protocol it hears nothing until it is bound, by when the filter is on.
  int fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) ||
      bind(fd, (struct sockaddr *)&everywhere, sizeof everywhere))
    return fail_closing(env, "open capture socket", fd);
  // Neither is needed: the first may be refused, and the second only makes the kernel stamp the packets to
  // come.
  setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);
  ioctl(fd, SIOCGSTAMP, &(struct timeval){0});
  return number(env, fd);
}

EXPORT(captureRead, "ibb") {
  if (args[2].size < sizeof(struct meta)) return fail(env, "read capture", EINVAL);
  struct sockaddr_ll from = {0};
  socklen_t from_size = sizeof from;
  ssize_t size = TEMP_FAILURE_RETRY(
      recvfrom(args[0].number, args[1].data, args[1].size, 0, (struct sockaddr *)&from, &from_size));
  if (size < 0) return number(env, -1);
  struct timeval time;
  if (ioctl(args[0].number, SIOCGSTAMP, &time)) gettimeofday(&time, NULL);
  struct meta meta = {time.tv_sec, time.tv_usec, from.sll_ifindex, from.sll_pkttype == PACKET_OUTGOING};
  memcpy(args[2].data, &meta, sizeof meta);
  return number(env, size);
}

EXPORT(captureLosses, "i") {
  struct tpacket_stats counts;
  socklen_t size = sizeof counts;
  if (getsockopt(args[0].number, SOL_PACKET, PACKET_STATISTICS, &counts, &size))
    return fail(env, "count lost packets", errno);
  return number(env, counts.tp_drops);
}
