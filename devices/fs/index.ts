import { defineDevice, option, UsageError } from 'belltrap';
import { checkTag, DEFAULT_QUEUE_SIZE, fsDevice } from './fs-device.js';
import { hostFolder } from './host-folder.js';
import { memoryFolder } from './memory/memory-folder.js';

export {
  type Attributes,
  type Awaitable,
  type FileSystem,
  FileType,
  type OpenFile,
  type Owner,
  RenameFlag,
  timestamp,
  type Xattrs,
} from './file-system.js';
export { fsDevice, type FsOptions } from './fs-device.js';
export { FsError } from './fs-error.js';
export { hostFolder, type HostFolderOptions } from './host-folder.js';
export { memoryFolder, type MemoryFolderOptions } from './memory/memory-folder.js';

const MAX_ID = 2 ** 32 - 2;

const options = {
  tag: option.text({ description: 'the name that the guest mounts' }),
  path: option.path({ description: 'the folder to share', optional: true }),
  memory: option.size({
    description: 'instead of a path: an empty folder in memory, of this size',
    min: 1,
    optional: true,
  }),
  readonly: option.flag({ description: 'refuse every change' }),
  cache: option.choice(['auto', 'always', 'never'], {
    description: 'what the guest may cache',
    default: 'auto',
  }),
  uid: option.integer({
    description: "the guest's user who owns your files",
    max: MAX_ID,
    default: 0,
  }),
  gid: option.integer({ description: "the guest's group for your files", max: MAX_ID, default: 0 }),
  xattr: option.flag({ description: 'share extended attributes named user.*' }),
  setuid: option.flag({ description: 'let the guest make set-user-ID and set-group-ID files' }),
  numQueues: option.integer({ description: 'request queues', min: 1, max: 255, default: 1 }),
  queueSize: option.queueSize({
    description: 'slots in each queue',
    min: 16,
    default: DEFAULT_QUEUE_SIZE,
  }),
};

export default defineDevice(
  { description: 'A shared folder', options, example: '--tag work --path ~/work' },
  ({ path, memory, readonly: readOnly, ...rest }, { log }) => {
    checkTag(rest.tag);
    if ((path === undefined) === (memory === undefined)) {
      throw new UsageError(
        'give either path, for a folder on the host, or memory, for one in memory',
      );
    }
    if (path !== undefined)
      return fsDevice(hostFolder(path, { ...rest, readOnly }), { ...rest, log });
    if (readOnly || rest.xattr) throw new UsageError('options readonly and xattr need a path');
    return fsDevice(memoryFolder({ ...rest, size: memory }), { ...rest, log });
  },
);
