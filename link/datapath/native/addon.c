// Registration, arguments and errors.
#include "addon.h"
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

#define MAX_EXPORTS 48

static napi_property_descriptor exported[MAX_EXPORTS];
static size_t export_count;

void add_export(const char *name, napi_callback entry) {
  if (export_count == MAX_EXPORTS) abort();
  exported[export_count++] = (napi_property_descriptor){.utf8name = name, .method = entry};
}

NAPI_MODULE_INIT() {
  napi_define_properties(env, exports, export_count, exported);
  return exports;
}

static bool read_arg(napi_env env, char type, struct arg *arg) {
  napi_valuetype actual;
  bool flag;
  switch (type) {
  case 'i':
    return napi_get_value_int32(env, arg->value, &arg->number) == napi_ok;
  case 't':
    if (napi_get_value_bool(env, arg->value, &flag) != napi_ok) return false;
    arg->number = flag;
    return true;
  case 'b':
    return napi_get_buffer_info(env, arg->value, &arg->data, &arg->size) == napi_ok;
  case 's':
    arg->data = arg->text;
    if (napi_get_value_string_utf8(env, arg->value, arg->text, MAX_TEXT, &arg->size) != napi_ok) return false;
    return arg->size < MAX_TEXT - 1 && strlen(arg->text) == arg->size;
  case 'h':
    return napi_get_value_external(env, arg->value, &arg->data) == napi_ok;
  default:
    return napi_typeof(env, arg->value, &actual) == napi_ok && actual == napi_function;
  }
}

bool read_args(napi_env env, napi_callback_info info, const char *types, struct arg *args) {
  napi_value values[MAX_ARGS];
  size_t count = MAX_ARGS;
  if (napi_get_cb_info(env, info, &count, values, NULL, NULL) != napi_ok) return false;
  for (size_t i = 0; types[i]; i++) {
    args[i].value = values[i];
    if (read_arg(env, types[i], &args[i])) continue;
    char message[64];
    snprintf(message, sizeof message, "argument %zu has the wrong type or is too long", i + 1);
    napi_throw_type_error(env, NULL, message);
    return false;
  }
  return true;
}

napi_value fail(napi_env env, const char *what, int error) {
  char code[64], message[MAX_TEXT];
  uv_err_name_r(-error, code, sizeof code);
  snprintf(message, sizeof message, "%s: %s", what, strerror(error));
  napi_throw_error(env, code, message);
  return NULL;
}

napi_value fail_closing(napi_env env, const char *what, int fd) {
  int error = errno;
  if (fd >= 0) close(fd);
  return fail(env, what, error);
}

napi_value number(napi_env env, int64_t value) {
  napi_value result = NULL;
  napi_create_int64(env, value, &result);
  return result;
}

napi_value boolean(napi_env env, bool value) {
  napi_value result = NULL;
  napi_get_boolean(env, value, &result);
  return result;
}

napi_value handle(napi_env env, void *pointer) {
  napi_value result = NULL;
  napi_create_external(env, pointer, NULL, NULL, &result);
  return result;
}
