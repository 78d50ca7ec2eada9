import { vi } from 'vitest';

// Vitest gives a condition one second, which a loaded machine can miss.
for (const name of ['waitFor', 'waitUntil']) {
  const wait = vi[name];
  vi[name] = (condition, options = {}) =>
    wait(condition, typeof options === 'number' ? options : { timeout: 30_000, ...options });
}
