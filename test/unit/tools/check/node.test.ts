import { pino } from 'pino';
import { expect, test } from 'vitest';
import { proxyOptionsFromArgs } from '../../../../src/cli/options-from-args.js';
import { CheckRun } from '../../../../src/tools/check/check-run.js';
import { checkNode } from '../../../../src/tools/check/node.js';

const checkRunWith = (...flags) =>
  new CheckRun({
    ...proxyOptionsFromArgs(['--single-bucket', 'b', ...flags], pino({ enabled: false })),
    timeoutMs: 1000,
  });

test.each([
  ['6.0.16', {}, ['old-redis']],
  ['6.2.0', {}, []],
  ['10.0.1', {}, []],
  ['7.0.15', { rdb_last_bgsave_status: 'err' }, ['save-failing']],
])('Redis %s with %j gives %j', (version, fields, codes) => {
  const checkRun = checkRunWith();
  const node = {
    subject: 'b',
    version,
    info: (name) => fields[name],
    config: {},
    rights: { missing: [], missingForBigKeys: [], missingOptional: [], complete: true },
  };
  checkNode(checkRun, node, { name: 'b', purpose: 'bucket' });
  expect(checkRun.findings.sorted.map(({ code }) => code)).toEqual(codes);
});
