// Netlink sockets and files, in any network namespace.
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/netlink.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#define ANSWER_TIMEOUT_SECONDS 10
#define MAX_DATAGRAM (64 << 10)
#define MAX_ANSWER (256 << 20)

// Only this thread moves, and only for one system call: a descriptor stays in the namespace that made it.
static int within(int netns, int (*make)(const struct arg *), const struct arg *what) {
  if (netns < 0) return make(what);
  int home = open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC);
  if (home < 0) return -1;
  bool entered = setns(netns, CLONE_NEWNET) == 0;
  int fd = entered ? make(what) : -1;
  int error = errno;
  if (entered && setns(home, CLONE_NEWNET)) abort(); // Going on would configure the wrong namespace.
  close(home);
  errno = error;
  return fd;
}

static int make_socket(const struct arg *protocol) {
  return socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol->number);
}

static int open_file(const struct arg *path) { return open(path->text, O_RDWR | O_CLOEXEC); }

EXPORT(openInNetns, "is") {
  int fd = within(args[0].number, open_file, &args[1]);
  return fd < 0 ? fail(env, args[1].text, errno) : number(env, fd);
}

EXPORT(netlinkOpen, "ii") {
  int on = 1, fd = within(args[0].number, make_socket, &args[1]);
  struct timeval timeout = {.tv_sec = ANSWER_TIMEOUT_SECONDS};
  if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) ||
      setsockopt(fd, SOL_NETLINK, NETLINK_EXT_ACK, &on, sizeof on) ||
      setsockopt(fd, SOL_NETLINK, NETLINK_CAP_ACK, &on, sizeof on) ||
      setsockopt(fd, SOL_NETLINK, NETLINK_GET_STRICT_CHK, &on, sizeof on))
    return fail_closing(env, "open netlink socket", fd);
  return number(env, fd);
}

EXPORT(netlinkSubscribe, "i") {
  struct sockaddr_nl self = {.nl_family = AF_NETLINK, .nl_groups = args[0].number};
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);
  if (fd < 0 || bind(fd, (struct sockaddr *)&self, sizeof self))
    return fail_closing(env, "subscribe to netlink", fd);
  return number(env, fd);
}

static bool ends_answer(struct nlmsghdr *message, ssize_t size) {
  for (; NLMSG_OK(message, size); message = NLMSG_NEXT(message, size))
    if (message->nlmsg_type == NLMSG_DONE || message->nlmsg_type == NLMSG_ERROR) return true;
  return false;
}

// Returns the answer's size, or -1 with errno set. The caller frees `*answer` either way.
static ssize_t read_answer(int fd, uint32_t sequence, char **answer) {
  for (size_t used = 0; used < MAX_ANSWER;) {
    char *grown = realloc(*answer, used + MAX_DATAGRAM);
    if (!grown) return -1;
    *answer = grown;
    struct nlmsghdr *first = (struct nlmsghdr *)(grown + used);
    ssize_t size = TEMP_FAILURE_RETRY(recv(fd, first, MAX_DATAGRAM, 0));
    if (size < 0) return -1;
    if (!NLMSG_OK(first, size) || first->nlmsg_seq != sequence)
      continue; // Left from a request that timed out.
    used += NLMSG_ALIGN(size);
    if (ends_answer(first, size)) return used;
  }
  errno = E2BIG;
  return -1;
}

EXPORT(netlinkExchange, "ib") {
  struct nlmsghdr request;
  if (args[1].size < sizeof request) return fail(env, "netlink request", EINVAL);
  __builtin_memcpy(&request, args[1].data, sizeof request);
  if (TEMP_FAILURE_RETRY(send(args[0].number, args[1].data, args[1].size, 0)) < 0)
    return fail(env, "netlink request", errno);

  char *answer = NULL;
  napi_value result = NULL;
  ssize_t size = read_answer(args[0].number, request.nlmsg_seq, &answer);
  if (size < 0) fail(env, "netlink answer", errno);
  if (size >= 0) napi_create_buffer_copy(env, size, answer, NULL, &result);
  free(answer);
  return result;
}
