// The TAP device between the host's stack and the slow path.
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <linux/if_tun.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

EXPORT(tapOpen, "st") {
  struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI | (args[1].number ? IFF_VNET_HDR : 0)};
  if (args[0].size >= IFNAMSIZ) return fail(env, args[0].text, ENAMETOOLONG);
  memcpy(request.ifr_name, args[0].text, args[0].size);
  int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0) return fail(env, "/dev/net/tun", errno);
  if (ioctl(fd, TUNSETIFF, &request) || ioctl(fd, TUNSETPERSIST, 1))
    return fail_closing(env, args[0].text, fd);
  return number(env, fd);
}

EXPORT(tapOffload, "it") {
  unsigned long offloads = args[1].number ? TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 : 0;
  return ioctl(args[0].number, TUNSETOFFLOAD, offloads) ? fail(env, "TAP offloads", errno) : NULL;
}

EXPORT(tapRead, "ib") {
  ssize_t size = TEMP_FAILURE_RETRY(read(args[0].number, args[1].data, args[1].size));
  return size < 0 && errno != EAGAIN ? fail(env, "read TAP device", errno) : number(env, size);
}
