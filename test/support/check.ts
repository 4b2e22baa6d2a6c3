import { readFileSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { runCli } from './settings.js';

/** Options for servers in which `keyferry check` finds no problem. */
export const HEALTHY = { replicas: 1, sentinels: 3, redisConfig: ['appendonly yes', 'appendfsync no'] };

/**
 * Runs `keyferry check` and returns its JSON report. `kinds` lists the severity and code of each finding, and
 * `of(code)` returns one whole finding.
 */
export async function check(flags) {
  const { status, stdout } = await runCli(['check', '--json', '--timeout', '10s', ...flags]);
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

/** Gives every server the user that docs/guides/secure.md describes, and returns the flags to be that user. */
export async function grantLeastRights(deployment) {
  const page = readFileSync(new URL('../../docs/guides/secure.md', import.meta.url), 'utf8');
  const [onBucket, onLocator, onSentinel] = page.match(/^ACL SETUSER .*$/gm);
  const grants = [
    [deployment.buckets.flatMap((name) => deployment.nodes(name)), onBucket],
    [deployment.nodes('locator'), onLocator],
    [deployment.sentinels, onSentinel],
  ];
  for (const [nodes, grant] of grants) for (const node of nodes) await node.call(...grant.split(' '));
  return ['redis', 'sentinel'].flatMap((kind) => [
    `--${kind}-username=keyferry`,
    `--${kind}-password=password`,
  ]);
}

/** The name of one of keyferry's own keys in the locator. */
export const internalKey = (name) => `keyferry:v1:members:${name}`;

/** Registers a proxy as an earlier release would, which stores no state. The proxy seems alive for a minute. */
export async function registerOlderProxy(deployment, rule = 'cluster {}') {
  const description = { host: 'elder', pid: 1, address: '127.0.0.1:7', version: '0.0.1', rule, startedAt: 0 };
  await deployment.direct('locator', 'HSET', internalKey('proxies'), 'elder', JSON.stringify(description));
  await deployment.direct('locator', 'HSET', internalKey('heartbeats'), 'elder', Date.now() + 60_000);
  await deployment.direct('locator', 'SET', internalKey('rule'), rule);
}

/** Writes keys straight into a bucket, so that they have no location. */
export const fillBucket = (deployment, bucket, prefix, count) =>
  deployment.direct(
    bucket,
    'EVAL',
    'for i = 1, ARGV[2] do redis.call("SET", ARGV[1] .. i, i) end',
    0,
    prefix,
    count,
  );

/** Runs commands on two keys with this prefix that are in different buckets. */
export async function renameAcross(deployment, client, prefix, times) {
  for (let i = 0; i < times; i++) {
    const [from, to] = [`${prefix}from-${i}`, `${prefix}to-${i}`];
    await Promise.all([deployment.place(from, 'bucket-1'), deployment.place(to, 'bucket-2')]);
    await client.call('MSET', Buffer.from(from), 1, Buffer.from(to), 2);
    await client.call('RENAME', Buffer.from(from), Buffer.from(to));
  }
}

/** Runs a script that builds the name of a key under this prefix from a counter. */
export const runScriptWithUndeclaredKey = (client, prefix) =>
  client.call(
    'EVAL',
    `redis.call('SET', ARGV[1] .. redis.call('INCR', KEYS[1]), 1)`,
    1,
    `${prefix}id`,
    prefix,
  );
