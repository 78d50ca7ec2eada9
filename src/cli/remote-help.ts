import { subCommandOf } from '../api/names.js';
import { COMMAND_NAMES, commandOf } from '../vmm/control/commands.js';
import { syntaxOf } from './remote-commands.js';

const COLUMN = 26;

function row(usage: string, summary: string): string {
  const start = `  ${usage}`.trimEnd();
  const gap = start.length < COLUMN ? '' : `\n${' '.repeat(COLUMN)}`;
  return `${start.padEnd(COLUMN)}${gap}${summary.charAt(0).toLowerCase()}${summary.slice(1)}`;
}

/** What `belltrap remote --help` prints. */
export function remoteHelp(): string {
  const rows = COMMAND_NAMES.filter((name) => !commandOf(name).later).map((name) =>
    row(`${subCommandOf(name)} ${syntaxOf(name).usage}`, commandOf(name).summary),
  );
  return `Usage: belltrap remote --api-socket PATH COMMAND
       belltrap remote --dbus-service-name NAME --dbus-object-path PATH
                       [--dbus-system-bus] COMMAND

Sends a command to a running monitor, and prints its answer as JSON.

${rows.join('\n')}
${row('events', 'print events, one a line, until the monitor ends')}

An add- command takes the value of the flag of that name: see 'run --help'.

Example:
  belltrap remote --api-socket vm.sock add-disk path=/srv/data.img,readonly=on
`;
}
