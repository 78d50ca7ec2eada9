import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import * as aml from '../../src/vmm/acpi/aml.js';
import { acpiTables } from '../../src/vmm/arch/x86/acpi-tables.js';
import { needs } from '../helpers/needs.js';
import { scratch } from '../helpers/scratch.js';

const BASE = 0xe_0000;
const sum = (bytes) => bytes.reduce((all, byte) => all + byte, 0) % 256;

/** Follows the pointers as a guest does. */
function tablesIn(image) {
  const at = (pointer) => {
    const start = pointer - BASE;
    return image.subarray(start, start + image.readUInt32LE(start + 4));
  };
  const XSDT = at(image.readUInt32LE(24));
  const [FACP, APIC] = [36, 44].map((entry) => at(XSDT.readUInt32LE(entry)));
  return { XSDT, FACP, APIC, DSDT: at(FACP.readUInt32LE(140)) };
}

test('the largest machine fits below the generation ID, and every checksum is right', () => {
  const mmioSlots = Array.from({ length: 31 }, (_, i) => i + 1);
  const image = acpiTables({
    bootCpus: 254,
    maxCpus: 254,
    hasSerial: true,
    hasModules: true,
    mmioSlots,
  });
  expect(BASE + image.length).toBeLessThan(0xf_f000);
  expect(image.toString('ascii', 0, 8)).toBe('RSD PTR ');
  expect([sum(image.subarray(0, 20)), sum(image.subarray(0, 36))]).toEqual([0, 0]);
  for (const [name, table] of Object.entries(tablesIn(image))) {
    expect([table.toString('ascii', 0, 4), sum(table)]).toEqual([name, 0]);
  }
});

test('iasl reads every table, and compiles the DSDT again without complaint', (t) => {
  needs(t, 'iasl');
  const cwd = scratch();
  const iasl = (...args) => {
    const { status, stdout, stderr } = spawnSync('iasl', args, { cwd, timeout: 30_000 });
    expect(status, `${stdout}${stderr}`).toBe(0);
    return `${stdout}${stderr}`;
  };
  const image = acpiTables({
    bootCpus: 2,
    maxCpus: 3,
    hasSerial: true,
    hasModules: true,
    mmioSlots: [1, 10],
  });
  const source = {};
  for (const [name, table] of Object.entries(tablesIn(image))) {
    writeFileSync(join(cwd, `${name}.dat`), table);
    expect(iasl('-d', `${name}.dat`)).not.toMatch(/error|warning/i);
    source[name] = readFileSync(join(cwd, `${name}.dsl`), 'utf8');
    expect(source[name]).not.toMatch(/\*\*\*\*|Incorrect|Invalid/);
  }
  expect(iasl('DSDT.dsl')).toMatch(/0 Errors, 0 Warnings/);
  expect(source.FACP).toMatch(/Hardware Reduced \(V5\) : 1/);
  expect(source.FACP).toMatch(/Sleep Control Register[^]*?Address : 0+600/);
  expect(source.APIC.match(/Processor Enabled : \d/g).map((text) => text.at(-1))).toEqual([
    ...'110',
  ]);
  expect(source.DSDT).toMatch(/VR0A[^]*?LNRO0005[^]*?0xE0090000[^]*?Level, ActiveHigh, Shared/);
  expect(source.DSDT).toMatch(/EisaId \("PNP0501"\)[^]*?0x03F8[^]*?Edge, ActiveHigh/);
  expect(source.DSDT).toMatch(/Device \(SL1F\)[^]*?_SUN, 0x1F[^]*?GED0.EJCT = 0x1F/);
  expect(source.DSDT).toMatch(/Device \(CP02\)[^]*?_MAT[^]*?SSTA \(0x0102\)/);
  expect(source.DSDT).toMatch(/Device \(MM1F\)[^]*?PNP0C80[^]*?SCRS \(0x021F\)/);
  expect(source.DSDT).toMatch(/ACPI0013[^]*?SystemIO, 0x0610[^]*?Notify \(\\_SB.PWRB, Local2\)/);
});

test.each([
  [62, [0x3f]],
  [63, [0x41, 0x04]],
  [4093, [0x4f, 0xff]],
  [4094, [0x81, 0x00, 0x01]],
])('a body of %i bytes has a length that counts itself', (size, length) => {
  expect([...aml.block([], Buffer.alloc(size)).subarray(0, -size)]).toEqual(length);
});

test('names and integers take their shortest form', () => {
  expect(String(aml.path('\\_SB.PCI0'))).toBe('\\._SB_PCI0');
  expect(String(aml.path('A.B.C'))).toBe('/\x03A___B___C___');
  expect(() => aml.path('TOOLONG')).toThrow(/no ACPI name/);
  expect([1, 255, 256, 2 ** 16, 2 ** 32].map((n) => aml.integer(n).length)).toEqual([
    1, 2, 3, 5, 9,
  ]);
});
