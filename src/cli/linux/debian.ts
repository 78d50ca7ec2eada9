import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { BelltrapError, codeOf } from '../../base/errors.js';
import { cached } from './cache.js';
import { runTool } from './run-tool.js';

/** Told of each slow step as it begins. */
export type Progress = (step: string) => void;

/** `cloud` is small and has ext4 built in; `generic` has every driver. */
export type KernelFlavour = 'cloud' | 'generic';

/** An unpacked kernel package. */
export interface DebianKernel {
  /** As `uname -r` gives it. */
  readonly release: string;
  readonly bzImage: string;
  /** The folder that holds its modules. */
  readonly modules: string;
}

const KERNELS = { cloud: 'linux-image-cloud-amd64', generic: 'linux-image-amd64' };

/** Downloads a package, or for a kernel's meta-package the one that it stands for today. */
async function download(
  name: string,
  folder: string,
  aptOptions: readonly string[],
  progress?: Progress,
): Promise<void> {
  let wanted = name;
  if (Object.values(KERNELS).includes(name)) {
    const depends = await runTool('apt-cache', [...aptOptions, 'depends', name]);
    wanted = /Depends: (linux-image-\d\S+)/.exec(depends.toString())?.[1] ?? name;
  }
  progress?.(`downloading ${wanted}`);
  await runTool('apt-get', [...aptOptions, 'download', wanted], folder);
}

/** Fetches package lists of our own, which takes no root, and gives the options to use them. */
async function freshLists(folder: string): Promise<string[]> {
  mkdirSync(join(folder, 'partial'), { recursive: true });
  const options = ['-o', `Dir::State::Lists=${folder}`, '-o', `Dir::Cache=${folder}`];
  await runTool('apt-get', [...options, 'update']);
  return options;
}

/** The folder in which a Debian package is unpacked. Nothing is installed. */
export function fetchPackage(name: string, progress?: Progress): Promise<string> {
  return cached(name, async (draft) => {
    const work = join(draft, '.download');
    mkdirSync(work, { recursive: true });
    try {
      await download(name, work, [], progress);
    } catch (cause) {
      if (codeOf(cause) === 'NO_TOOL') {
        const message = `fetching ${name} takes Debian's apt: bring a kernel and initramfs instead`;
        throw new BelltrapError('NO_APT', message, { cause });
      }
      // The host's lists may be missing, or name a version that the archive has dropped.
      progress?.('updating the package lists');
      await download(name, work, await freshLists(join(work, 'lists')), progress);
    }
    progress?.(`unpacking ${name}`);
    const archive = readdirSync(work).find((file) => file.endsWith('.deb'))!;
    await runTool('dpkg', ['-x', join(work, archive), draft]);
    rmSync(work, { recursive: true });
  });
}

/** Debian has moved /bin and /lib under /usr, so a package may have either. */
function inPackage(root: string, folder: 'bin' | 'lib'): string {
  return join(root, readdirSync(root).includes(folder) ? '' : 'usr', folder);
}

/** Debian's current kernel, unmodified. */
export async function fetchKernel(
  flavour: KernelFlavour,
  progress?: Progress,
): Promise<DebianKernel> {
  const root = await fetchPackage(KERNELS[flavour], progress);
  const modules = join(inPackage(root, 'lib'), 'modules');
  const release = readdirSync(modules)[0]!;
  return {
    release,
    bzImage: join(root, 'boot', `vmlinuz-${release}`),
    modules: join(modules, release),
  };
}

/** The path of a statically linked BusyBox. */
export async function fetchBusybox(progress?: Progress): Promise<string> {
  return join(inPackage(await fetchPackage('busybox-static', progress), 'bin'), 'busybox');
}
