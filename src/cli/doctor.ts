import { messageOf, UsageError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { type Check, CHECKS } from './doctor-checks.js';
import { wantsHelp } from './flags.js';

const HELP = `Usage: belltrap doctor [--json]

Tries what this host can run, and gives the remedy for what it cannot.
Exits 1 only if it cannot run devices at all.

Example:
  belltrap doctor --json
`;

interface Finding {
  readonly name: string;
  readonly ok: boolean;
  readonly essential: boolean;
  readonly detail: string;
}

async function examine(check: Check): Promise<Finding> {
  const { name, essential = false } = check;
  try {
    return { name, essential, ok: true, detail: await check.run() };
  } catch (error) {
    return { name, essential, ok: false, detail: messageOf(error) };
  }
}

function format(findings: readonly Finding[]): string {
  const width = Math.max(...findings.map(({ name }) => name.length));
  const line = ({ name, ok, detail }: Finding): string =>
    `${ok ? 'yes' : 'no '}  ${name.padEnd(width)}  ${printable(detail)}`;
  return findings.map(line).join('\n');
}

/** `belltrap doctor`: what this host can run, and the remedy for what it cannot. */
export async function main(args: string[]): Promise<number> {
  if (wantsHelp(args)) {
    process.stdout.write(HELP);
    return 0;
  }
  const unknown = args.find((arg) => arg !== '--json');
  if (unknown) throw new UsageError(`doctor does not take '${unknown}': its only flag is --json`);
  const findings = await Promise.all(CHECKS.map(examine));
  const json = args.includes('--json');
  process.stdout.write(`${json ? JSON.stringify(findings, null, 2) : format(findings)}\n`);
  return findings.every(({ ok, essential }) => ok || !essential) ? 0 : 1;
}
