// Puts descriptors on Node's event loop.
#include "addon.h"
#include <errno.h>
#include <stdlib.h>
#include <uv.h>

struct watch {
  uv_poll_t poll; // First, so that libuv's pointer is ours too.
  napi_env env;
  napi_ref callback;
};

static void on_ready(uv_poll_t *poll, int status, __attribute__((unused)) int events) {
  struct watch *watch = (struct watch *)poll;
  napi_env env = watch->env;
  // libuv stops at POLLERR, which on a UDP socket only means that an ICMP error is queued.
  if (status < 0) uv_poll_start(poll, UV_READABLE, on_ready);

  napi_handle_scope scope;
  napi_value callback, global, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &global);
  if (napi_make_callback(env, NULL, global, callback, 0, NULL, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(uv_handle_t *watch) { free(watch); }

EXPORT(watch, "if") {
  uv_loop_t *loop;
  struct watch *watch = calloc(1, sizeof *watch);
  if (!watch) return fail(env, "watch", ENOMEM);
  napi_get_uv_event_loop(env, &loop);
  int error = uv_poll_init(loop, &watch->poll, args[0].number);
  if (error) {
    free(watch);
    return fail(env, "watch", -error);
  }
  watch->env = env;
  napi_create_reference(env, args[1].value, 1, &watch->callback);
  uv_poll_start(&watch->poll, UV_READABLE, on_ready);
  return handle(env, watch);
}

EXPORT(unwatch, "h") {
  struct watch *watch = args[0].data;
  napi_delete_reference(env, watch->callback);
  uv_close((uv_handle_t *)&watch->poll, on_closed);
  return NULL;
}
