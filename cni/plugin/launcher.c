/*
 * The `aerolink` program in a node's CNI binary folder. It is linked statically, and starts the plugin
 * with the loader and libraries that the agent installs beside it, so the node needs no C library.
 */
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(void) {
  char self[PATH_MAX], folder[PATH_MAX], path[PATH_MAX + 32], plugin[PATH_MAX + 32];
  ssize_t length = readlink("/proc/self/exe", self, sizeof(self));
  /* The name is not used: it ends in " (deleted)" if an upgrade has just replaced this file. */
  char *name = length > 0 ? memrchr(self, '/', length) : NULL;

  if (name) {
    *name = '\0';
    snprintf(path, sizeof(path), "%s/aerolink.d/current", self);
  }
  /* The link is resolved once, so that all files come from one version even during an upgrade. */
  if (name && realpath(path, folder)) {
    snprintf(path, sizeof(path), "%s/ld.so", folder);
    snprintf(plugin, sizeof(plugin), "%s/aerolink", folder);
    execl(path, path, "--inhibit-cache", "--library-path", folder, plugin, (char *)NULL);
  }
  /* Only the errno's name is given: containerd takes "no such file" in a failed DEL for success. */
  printf("{\"cniVersion\":\"1.1.0\",\"code\":11,\"msg\":\"cannot start the plugin in aerolink.d: %s\"}\n",
         strerrorname_np(errno));
  return 1;
}
