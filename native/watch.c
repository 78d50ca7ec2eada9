// Calls JavaScript when a descriptor is ready, from Node's own event loop.
#include <stdlib.h>

#include "addon.h"

// The part of libuv's stable interface that is used, so that building needs no Node headers.
enum { UV_POLL = 8 };
typedef void (*poll_callback)(void *handle, int status, int events);
size_t uv_handle_size(int type);
int uv_poll_init(struct uv_loop_s *loop, void *handle, int fd);
int uv_poll_start(void *handle, int events, poll_callback callback);
int uv_poll_stop(void *handle);
void uv_close(void *handle, void (*callback)(void *handle));
void uv_ref(void *handle);
void uv_unref(void *handle);

struct watch {
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
  bool closing;
  _Alignas(16) char handle[];
};

static struct watch *watch_of(void *handle) {
  return (struct watch *)((char *)handle - offsetof(struct watch, handle));
}

static struct watch *watch_at(napi_env env, napi_value address) {
  return (struct watch *)(intptr_t)to_word(env, address);
}

static void on_ready(void *handle, int status, int events) {
  struct watch *watch = watch_of(handle);
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, receiver, error;
  napi_open_handle_scope(env, &scope);
  napi_value argument = from_word(env, status < 0 ? status : events);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &receiver);
  bool threw = false;
  if (napi_make_callback(env, watch->context, receiver, callback, 1, &argument, NULL) != napi_ok)
    napi_is_exception_pending(env, &threw);
  if (threw && napi_get_and_clear_last_exception(env, &error) == napi_ok)
    napi_fatal_exception(env, error);
  napi_close_handle_scope(env, scope);
}

static void on_closed(void *handle) {
  struct watch *watch = watch_of(handle);
  napi_remove_async_cleanup_hook(watch->cleanup);
  free(watch);
}

// Also runs when a worker thread ends with the watch still open.
static void close_watch(__attribute__((unused)) napi_async_cleanup_hook_handle hook, void *data) {
  struct watch *watch = data;
  if (watch->closing) return;
  watch->closing = true;
  napi_delete_reference(watch->env, watch->callback);
  napi_async_destroy(watch->env, watch->context);
  uv_close(watch->handle, on_closed);
}

EXPORT(watchOpen, 2) {
  struct uv_loop_s *loop;
  napi_get_uv_event_loop(env, &loop);
  struct watch *watch = calloc(1, sizeof *watch + uv_handle_size(UV_POLL));
  if (!watch) return from_word(env, -ENOMEM);
  int status = uv_poll_init(loop, watch->handle, to_word(env, argv[0]));
  if (status < 0) {
    free(watch);
    return from_word(env, status);
  }
  napi_value name;
  napi_create_string_latin1(env, "belltrap:watch", NAPI_AUTO_LENGTH, &name);
  watch->env = env;
  napi_async_init(env, NULL, name, &watch->context);
  napi_create_reference(env, argv[1], 1, &watch->callback);
  napi_add_async_cleanup_hook(env, close_watch, watch, &watch->cleanup);
  return from_word(env, (intptr_t)watch);
}

// watchSet(watch, events, keepsProcessAlive)
EXPORT(watchSet, 3) {
  void *handle = watch_at(env, argv[0])->handle;
  int events = to_word(env, argv[1]);
  (to_word(env, argv[2]) ? uv_ref : uv_unref)(handle);
  return from_word(env, events ? uv_poll_start(handle, events, on_ready) : uv_poll_stop(handle));
}

EXPORT(watchClose, 1) {
  close_watch(NULL, watch_at(env, argv[0]));
  return NULL;
}
