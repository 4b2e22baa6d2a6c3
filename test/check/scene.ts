import { readFileSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { run } from '../cli/helpers.js';
import { Rig } from '../support/rig.js';

/** Servers with nothing to find. */
export const SOUND = { replicas: 1, sentinels: 3, redisConfig: ['appendonly yes', 'appendfsync no'] };

export async function ownRig(mode, options = {}) {
  const rig = await Rig.start(mode, options);
  onTestFinished(() => rig.stop());
  return rig;
}

/** The JSON report, with `severity code` of each finding in `kinds`, and `of(code)` for one in full. */
export async function check(flags) {
  const { status, stdout } = await run(['check', '--json', '--timeout', '10s', ...flags]);
  const report = JSON.parse(stdout);
  const findings = report.findings ?? [];
  return {
    ...report,
    status,
    stdout,
    kinds: [...new Set(findings.map(({ severity, code }) => `${severity} ${code}`))],
    of: (code) => findings.find((finding) => finding.code === code),
  };
}

/** Changes a server's settings until the test ends. */
export async function configure(node, settings) {
  for (const [name, value] of Object.entries(settings)) {
    const [, before] = await node.call('CONFIG', 'GET', name);
    await node.call('CONFIG', 'SET', name, value);
    onTestFinished(() => node.call('CONFIG', 'SET', name, before));
  }
}

/** Gives every server the user that docs/security.md describes, and returns the flags to be that user. */
export async function grantLeastRights(rig) {
  const page = readFileSync(new URL('../../docs/security.md', import.meta.url), 'utf8');
  const [onBucket, onLocator, onSentinel] = page.match(/^ACL SETUSER .*$/gm);
  const grants = [
    [rig.buckets.flatMap((name) => rig.topology.nodes(name)), onBucket],
    [rig.topology.nodes('locator'), onLocator],
    [rig.topology.sentinels, onSentinel],
  ];
  for (const [nodes, grant] of grants) for (const node of nodes) await node.call(...grant.split(' '));
  return ['redis', 'sentinel'].flatMap((kind) => [
    `--${kind}-username=keyferry`,
    `--${kind}-password=password`,
  ]);
}
