// ArrayBuffers over mapped memory.
#include "addon.h"

EXPORT(addressOf, 1) { return from_word(env, to_word(env, argv[0])); }

// The buffer does not own the memory: the caller detaches it before unmapping.
EXPORT(bufferAt, 2) {
  napi_value buffer = NULL;
  void *address = (void *)(intptr_t)to_word(env, argv[0]);
  napi_create_external_arraybuffer(env, address, to_word(env, argv[1]), NULL, NULL, &buffer);
  return buffer;
}

EXPORT(detach, 1) {
  napi_detach_arraybuffer(env, argv[0]);
  return NULL;
}
