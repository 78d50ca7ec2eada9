#!/usr/bin/env node
import { UsageError } from '../base/errors.js';
import { log } from '../base/log.js';

try {
  throw new UsageError('no command is built yet');
} catch (error) {
  log.error(error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}
