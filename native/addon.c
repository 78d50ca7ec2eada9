// The module's entry point, and conversions between JavaScript values and machine words.
#include "addon.h"

#include <pthread.h>

static struct export *exports_list;

void add_export(struct export *entry) {
  entry->next = exports_list;
  exports_list = entry;
}

int64_t to_word(napi_env env, napi_value value) {
  int64_t word = 0;
  void *data;
  bool lossless;
  if (napi_get_value_int64(env, value, &word) == napi_ok) return word;
  if (napi_get_typedarray_info(env, value, NULL, NULL, &data, NULL, NULL) == napi_ok)
    return (intptr_t)data;
  napi_get_value_bigint_int64(env, value, &word, &lossless);
  return word;
}

napi_value from_word(napi_env env, int64_t word) {
  napi_value value;
  if (word == (int32_t)word)
    napi_create_int32(env, word, &value);
  else
    napi_create_int64(env, word, &value);
  return value;
}

NAPI_MODULE_INIT() {
  for (struct export *entry = exports_list; entry; entry = entry->next) {
    napi_value function;
    napi_create_function(env, entry->name, NAPI_AUTO_LENGTH, entry->function, NULL, &function);
    napi_set_named_property(env, exports, entry->name, function);
  }
  return exports;
}

int start_thread(void *(*run)(void *), void *data) {
  enum { STACK_BYTES = 1 << 17 };
  pthread_t thread;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  int error = pthread_create(&thread, &attributes, run, data);
  pthread_attr_destroy(&attributes);
  return -error;
}
