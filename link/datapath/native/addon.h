// Shared by the addon's files. native.ts documents each exported function.
#pragma once
#define NAPI_VERSION 8
#include <node_api.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MAX_ARGS 3
#define MAX_TEXT 4096

struct arg {
  napi_value value;
  int32_t number;
  void *data; // A buffer's bytes, a handle's pointer, or `text`.
  size_t size;
  char text[MAX_TEXT];
};

// One letter an argument: i integer, t boolean, b buffer, s string, h handle, f function.
bool read_args(napi_env env, napi_callback_info info, const char *types, struct arg *args);

// Defines an exported function whose body sees `env` and its checked `args`.
#define EXPORT(name, types)                                                                                  \
  static napi_value name##_body(napi_env env, struct arg *args);                                             \
  static napi_value name##_entry(napi_env env, napi_callback_info info) {                                    \
    struct arg args[MAX_ARGS];                                                                               \
    return read_args(env, info, types, args) ? name##_body(env, args) : NULL;                                \
  }                                                                                                          \
  __attribute__((constructor)) static void name##_register(void) { add_export(#name, name##_entry); }        \
  static napi_value name##_body(__attribute__((unused)) napi_env env,                                        \
                                __attribute__((unused)) struct arg *args)

void add_export(const char *name, napi_callback entry);

// Throws an error whose `code` names the errno.
napi_value fail(napi_env env, const char *what, int error);
// The same for the current errno, after closing a half-made descriptor.
napi_value fail_closing(napi_env env, const char *what, int fd);
napi_value number(napi_env env, int64_t value);
napi_value boolean(napi_env env, bool value);
napi_value handle(napi_env env, void *pointer);

// Gives a socket room for bursts, as far as the process is allowed to.
void enlarge_buffers(int fd);
