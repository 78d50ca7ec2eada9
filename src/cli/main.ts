import { UsageError } from '../base/errors.js';
import { log, Logger } from '../base/log.js';
import { packageVersion } from '../base/package-root.js';
import { suggest } from '../base/suggest.js';

interface Command {
  readonly summary: string;
  /** Each command is loaded only when it runs. `main` gives the exit status. */
  load(): Promise<{ main(args: string[]): number | Promise<number> }>;
}

const COMMANDS: Record<string, Command> = {
  demo: {
    summary: 'boot a tiny guest against real device processes',
    load: () => import('./demo.js'),
  },
  run: { summary: 'run a VM', load: () => import('./run.js') },
  remote: { summary: 'send a command to a running VM', load: () => import('./remote.js') },
  device: { summary: 'serve one device', load: () => import('./device.js') },
  top: { summary: "show what a VM's devices are doing", load: () => import('./top.js') },
  trace: { summary: "show a device's requests", load: () => import('./trace.js') },
  new: { summary: 'make a device project', load: () => import('./new.js') },
  doctor: { summary: 'show what this host can run', load: () => import('./doctor.js') },
};

function help(): string {
  const rows = Object.entries(COMMANDS).map(
    ([name, { summary }]) => `  ${name.padEnd(8)}${summary}`,
  );
  return [
    'Usage: belltrap COMMAND [FLAGS]',
    '',
    ...rows,
    '',
    "Flags with no command mean 'run'. Every command takes --help, and -v for more detail.",
    '',
    'Example: belltrap demo',
  ].join('\n');
}

/** Takes `-v`, `-vv` and so on out of the arguments, wherever they are. */
function takeVerbosity(args: string[]): string[] {
  const isVerbose = (arg: string): boolean => /^-v+$/.test(arg);
  Logger.verbosity = args.filter(isVerbose).reduce((sum, arg) => sum + arg.length - 1, 0);
  return args.filter((arg) => !isVerbose(arg));
}

async function dispatch(args: string[]): Promise<number> {
  const [first = '--help', ...rest] = args;
  if (['--help', '-h', 'help', '--version', '-V'].includes(first)) {
    console.log(/^-(V|-version)$/.test(first) ? `belltrap ${packageVersion()}` : help());
    return 0;
  }
  const [name, flags] = first.startsWith('-') ? ['run', args] : [first, rest];
  if (!Object.hasOwn(COMMANDS, name)) {
    throw new UsageError(`unknown command ${name}: ${suggest(name, Object.keys(COMMANDS))}`);
  }
  return (await COMMANDS[name]!.load()).main(flags);
}

/** Exits rather than waits: a user's device may have left a timer running. */
function exit(status: number): void {
  // Output to a pipe whose reader is slow is still on its way.
  if (process.stdout.writableLength === 0) process.exit(status);
  process.stdout.write('', () => process.exit(status));
}

dispatch(takeVerbosity(process.argv.slice(2))).then(exit, (error: unknown) => {
  log.error(error);
  exit(error instanceof UsageError ? 2 : 1);
});
