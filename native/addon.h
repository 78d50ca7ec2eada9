// What the addon's files share. Failures are returned as -errno, as the kernel does; the typed
// wrappers in src/sys turn them into errors.
#pragma once
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

struct export {
  const char *name;
  napi_callback function;
  struct export *next;
};
void add_export(struct export *entry);

// Defines a function that JavaScript calls by `name`, with `env` and `argv[count]` in scope.
#define EXPORT(name, count)                                              \
  static napi_value name##_body(napi_env env, napi_value *argv);         \
  static napi_value name##_call(napi_env env, napi_callback_info info) { \
    size_t argc = count;                                                 \
    napi_value argv[count + 1];                                          \
    napi_get_cb_info(env, info, &argc, argv, NULL, NULL);                \
    return name##_body(env, argv);                                       \
  }                                                                      \
  __attribute__((constructor)) static void name##_register(void) {       \
    static struct export entry = {#name, name##_call, NULL};             \
    add_export(&entry);                                                  \
  }                                                                      \
  static napi_value name##_body(__attribute__((unused)) napi_env env,    \
                                __attribute__((unused)) napi_value *argv)

// Defines `name(doubles)`, which makes a function with no arguments that runs the body on those
// `numbers`. Converting each argument of a call costs as much as the call does.
#define EXPORT_STAGED(name)                                                             \
  static void name##_staged(double *numbers);                                           \
  static napi_value name##_run(napi_env env, napi_callback_info info) {                 \
    void *numbers;                                                                      \
    napi_get_cb_info(env, info, NULL, NULL, NULL, &numbers);                            \
    name##_staged(numbers);                                                             \
    return NULL;                                                                        \
  }                                                                                     \
  EXPORT(name, 1) {                                                                     \
    napi_value function = NULL;                                                         \
    void *numbers = (void *)(intptr_t)to_word(env, argv[0]);                            \
    napi_create_function(env, #name, NAPI_AUTO_LENGTH, name##_run, numbers, &function); \
    return function;                                                                    \
  }                                                                                     \
  static void name##_staged(double *numbers)

// A machine word from a number, a bigint, or a typed array (its address). Anything else is 0.
int64_t to_word(napi_env env, napi_value value);
napi_value from_word(napi_env env, int64_t word);

// Starts a detached thread with a small stack. Gives 0 or -errno.
int start_thread(void *(*run)(void *), void *data);

static inline int64_t or_errno(int64_t result) { return result == -1 ? -errno : result; }

static inline int64_t now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000ll + time.tv_nsec;
}
