// A device's offloads, which rtnetlink cannot set.
#include "addon.h"

#include <errno.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

EXPORT(ethtool, "sb") {
  struct ifreq request = {.ifr_data = args[1].data};
  if (args[0].size >= IFNAMSIZ) return fail(env, args[0].text, ENAMETOOLONG);
  memcpy(request.ifr_name, args[0].text, args[0].size);
  int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0 || ioctl(fd, SIOCETHTOOL, &request)) return fail_closing(env, args[0].text, fd);
  close(fd);
  return NULL;
}
