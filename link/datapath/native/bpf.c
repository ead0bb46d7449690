// libbpf: programs, maps, the event ring and tc hooks.
#include "addon.h"
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

// Our slot among a device's tc filters. Priority 1 is left to whoever must come before us.
#define TC_PRIORITY 2
#define TC_HANDLE 0xae80
#define MAX_RING_BATCH 256

// libbpf's warnings, the verifier's log among them, are wanted while loading. At other times they
// only repeat the errors that we return.
static int print_warnings(enum libbpf_print_level level, const char *format, va_list values) {
  return level == LIBBPF_WARN ? vfprintf(stderr, format, values) : 0;
}

__attribute__((constructor)) static void silence(void) { libbpf_set_print(NULL); }

// Asks the JavaScript function where to pin each map that the object marks as pinned. Returns an errno.
static int set_pin_paths(napi_env env, struct bpf_object *object, napi_value pin_path) {
  struct bpf_map *map;
  bpf_object__for_each_map(map, object) {
    if (!bpf_map__pin_path(map)) continue;
    napi_value name, result;
    char path[MAX_TEXT];
    if (napi_create_string_utf8(env, bpf_map__name(map), NAPI_AUTO_LENGTH, &name) != napi_ok ||
        napi_call_function(env, pin_path, pin_path, 1, &name, &result) != napi_ok ||
        napi_get_value_string_utf8(env, result, path, sizeof path, NULL) != napi_ok)
      return EINVAL;
    if (bpf_map__set_pin_path(map, path)) return errno;
  }
  return 0;
}

EXPORT(bpfLoad, "sf") {
  libbpf_set_print(print_warnings);
  struct bpf_object *object = bpf_object__open_file(args[0].text, NULL);
  int error = object ? set_pin_paths(env, object, args[1].value) : errno;
  if (!error) error = -bpf_object__load(object);
  libbpf_set_print(NULL);

  napi_value programs = NULL;
  struct bpf_program *program;
  if (!error) {
    napi_create_object(env, &programs);
    bpf_object__for_each_program(program, object) {
      int fd = fcntl(bpf_program__fd(program), F_DUPFD_CLOEXEC, 0);
      if (fd < 0) error = errno;
      napi_set_named_property(env, programs, bpf_program__name(program), number(env, fd));
    }
  }
  bpf_object__close(object);
  return error ? fail(env, args[0].text, error) : programs;
}

EXPORT(bpfOpenPinned, "s") {
  int fd = bpf_obj_get(args[0].text);
  return fd < 0 ? fail(env, args[0].text, errno) : number(env, fd);
}

EXPORT(bpfId, "i") {
  struct {
    __u32 type, id; // How both bpf_prog_info and bpf_map_info begin.
  } info = {0};
  __u32 size = sizeof info;
  if (bpf_obj_get_info_by_fd(args[0].number, &info, &size)) return fail(env, "identify BPF object", errno);
  return number(env, info.id);
}

EXPORT(bpfRun, "ibb") {
  LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = args[1].data, .data_size_in = args[1].size,
              .data_out = args[2].data, .data_size_out = args[2].size);
  if (bpf_prog_test_run_opts(args[0].number, &run)) return fail(env, "run BPF program", errno);
  return number(env, (int32_t)run.retval);
}

EXPORT(possibleCpus, "") {
  int count = libbpf_num_possible_cpus();
  return count < 0 ? fail(env, "count CPUs", -count) : number(env, count);
}

EXPORT(mapUpdate, "ibb") {
  int error = bpf_map_update_elem(args[0].number, args[1].data, args[2].data, BPF_ANY);
  return error ? fail(env, "write map entry", errno) : NULL;
}

static napi_value found(napi_env env, const char *what, int error) {
  return error && errno != ENOENT ? fail(env, what, errno) : boolean(env, !error);
}

EXPORT(mapLookup, "ibb") {
  return found(env, "read map entry", bpf_map_lookup_elem(args[0].number, args[1].data, args[2].data));
}

EXPORT(mapDelete, "ib") {
  return found(env, "delete map entry", bpf_map_delete_elem(args[0].number, args[1].data));
}

EXPORT(mapNextKey, "ibb") {
  const void *key = args[1].size ? args[1].data : NULL;
  return found(env, "list map", bpf_map_get_next_key(args[0].number, key, args[2].data));
}

struct ring {
  struct ring_buffer *buffer;
  napi_env env;
  napi_value batch;
  uint32_t count;
};

static int collect(void *context, void *data, size_t size) {
  struct ring *ring = context;
  napi_value record;
  if (napi_create_buffer_copy(ring->env, size, data, NULL, &record) != napi_ok) return -ENOMEM;
  napi_set_element(ring->env, ring->batch, ring->count++, record);
  return ring->count < MAX_RING_BATCH ? 0 : -EAGAIN;
}

EXPORT(ringOpen, "i") {
  struct ring *ring = calloc(1, sizeof *ring);
  if (ring) ring->buffer = ring_buffer__new(args[0].number, collect, ring, NULL);
  if (ring && ring->buffer) return handle(env, ring);
  int error = errno;
  free(ring);
  return fail(env, "open event ring", error);
}

EXPORT(ringRead, "h") {
  struct ring *ring = args[0].data;
  ring->env = env;
  ring->count = 0;
  napi_create_array(env, &ring->batch);
  ring_buffer__consume(ring->buffer);
  return ring->batch;
}

EXPORT(ringClose, "h") {
  (void)env;
  struct ring *ring = args[0].data;
  ring_buffer__free(ring->buffer);
  free(ring);
  return NULL;
}

static struct bpf_tc_hook hook_of(const struct arg *args) {
  LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = args[0].number,
              .attach_point = args[1].number ? BPF_TC_EGRESS : BPF_TC_INGRESS);
  return hook;
}

EXPORT(tcAttach, "iti") {
  struct bpf_tc_hook hook = hook_of(args);
  LIBBPF_OPTS(bpf_tc_opts, slot, .handle = TC_HANDLE, .priority = TC_PRIORITY, .prog_fd = args[2].number,
              .flags = BPF_TC_F_REPLACE);
  int error = -bpf_tc_hook_create(&hook);
  if (!error || error == EEXIST) error = -bpf_tc_attach(&hook, &slot);
  return error ? fail(env, "attach tc program", error) : NULL;
}

EXPORT(tcDetach, "it") {
  struct bpf_tc_hook hook = hook_of(args);
  LIBBPF_OPTS(bpf_tc_opts, slot, .handle = TC_HANDLE, .priority = TC_PRIORITY);
  int error = -bpf_tc_detach(&hook, &slot);
  return error ? fail(env, "detach tc program", error) : NULL;
}

EXPORT(tcProgramId, "it") {
  struct bpf_tc_hook hook = hook_of(args);
  LIBBPF_OPTS(bpf_tc_opts, slot, .handle = TC_HANDLE, .priority = TC_PRIORITY);
  return number(env, bpf_tc_query(&hook, &slot) ? 0 : slot.prog_id);
}
