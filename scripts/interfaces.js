// Keeps what programs depend on from changing by accident. After `npm run build`, this fails if the
// checked-in reports are out of date; with --write it updates them, but never drops from the protos.
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { writeIfChanged } from './build/tools.js';
import { apiReports } from './interfaces/api-report.js';
import { protoReport } from './interfaces/proto-report.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const PROTO_REPORT = 'proto/fields.txt';
const stored = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const reports = { ...apiReports(), [PROTO_REPORT]: protoReport() };

const present = new Set(reports[PROTO_REPORT].split('\n'));
const broken = stored(PROTO_REPORT)
  .split('\n')
  .filter((line) => !present.has(line));
const problems = broken.map(
  (line) => `a breaking change in proto/: this is gone or changed: ${line}`,
);
for (const [path, text] of Object.entries(reports)) {
  if (stored(path) === text) continue;
  if (process.argv.includes('--write') && broken.length === 0) writeIfChanged(path, text);
  else
    problems.push(
      `${path} is out of date: if the change is meant, run 'npm run interfaces -- --write'`,
    );
}
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
