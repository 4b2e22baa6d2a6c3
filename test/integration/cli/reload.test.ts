import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CLOSED_AFTER_HANDSHAKE, makeCertificates } from '../../support/certificates.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { tempFile } from '../../support/settings.js';

async function ownCertificates() {
  const certificates = await makeCertificates();
  onTestFinished(() => certificates.remove());
  return certificates;
}

/** Sends SIGHUP, and returns the log line that reports the outcome. */
function sighup(proxy) {
  const from = proxy.logs.length;
  proxy.child.kill('SIGHUP');
  return until(() => proxy.logs.slice(from).find(({ msg }) => /^(not )?reloaded/.test(msg)));
}

/** Makes the proxy open every connection anew. */
async function dropConnections(deployment, names) {
  for (const node of [...names.flatMap((name) => deployment.nodes(name)), ...deployment.sentinels])
    for (const type of ['normal', 'pubsub']) await node.call('CLIENT', 'KILL', 'TYPE', type);
}

test('new passwords reach the locator, Sentinel and the trusted clients that were connected before', async () => {
  const deployment = await deploy('multi', {
    buckets: ['bucket-1'],
    redisPassword: 'admin',
    sentinelPassword: 'admin',
  });
  const [sentinel] = deployment.sentinels;
  const nodes = [...deployment.nodes('bucket-1'), ...deployment.nodes('locator'), sentinel];
  const setUser = (...rules) =>
    Promise.all(nodes.map((node) => node.call('ACL', 'SETUSER', 'app', ...rules)));
  await setUser('on', '>first-secret', '+@all', '~*', '&*');
  const file = tempFile('first-secret\n');
  const access = ['redis', 'sentinel'].flatMap((kind) => [
    `--${kind}-username=app`,
    `--${kind}-password-file=${file}`,
  ]);
  const proxy = await deployment.proxyProcess([...access, '--trust-clients', '--log-level', 'debug']);
  const [client, subscriber] = [await proxy.connect(), await proxy.connect()];
  await subscriber.call('SUBSCRIBE', 'news');

  await setUser('>second-secret');
  writeFileSync(file, 'second-secret\n');
  let outcome: { msg: string } | undefined;
  void sighup(proxy).then((line) => (outcome = line));
  let count = 0;
  while (outcome === undefined) expect(await client.call('INCR', 'counter')).toBe(++count);
  expect(outcome.msg).toBe('reloaded');

  await setUser('<first-secret');
  await dropConnections(deployment, ['bucket-1', 'locator']);
  expect(await until(() => client.call('GET', 'counter'))).toBe(String(count));
  expect(await until(async () => (await proxy.connect()).call('SET', 'unplaced', 1))).toBe('OK');
  await until(() => client.call('PUBLISH', 'news', 'still here'));
  expect(await subscriber.read()).toEqual(['message', 'news', 'still here']);
  await until(async () => /user=app/.test(await sentinel.call('CLIENT', 'LIST', 'TYPE', 'pubsub')));
  expect(JSON.stringify(proxy.logs)).not.toContain('-secret');
});

test('after a change of user, new trusted clients do not share the connections of the old one', async () => {
  const deployment = await deploy('single', { redisPassword: 'admin' });
  for (const user of ['old', 'new'])
    await deployment.direct('bucket-1', 'ACL', 'SETUSER', user, 'on', '>pw', '+@all', '~*');
  const config = tempFile('redis-username: old\nredis-password: pw');
  const proxy = await deployment.proxyProcess(['--config', config, '--trust-clients']);
  const early = await proxy.connect();
  expect(await early.call('ACL', 'WHOAMI')).toBe('old');

  writeFileSync(config, 'redis-username: new\nredis-password: pw');
  await sighup(proxy);
  expect(await (await proxy.connect()).call('ACL', 'WHOAMI')).toBe('new');
  await deployment.direct('bucket-1', 'ACL', 'DELUSER', 'old');
  expect(await until(() => early.call('ACL', 'WHOAMI'))).toBe('new');
});

test('a bad file changes nothing, and a good one sets the level and names what needs a restart', async () => {
  const deployment = await deploy('single', { redisPassword: 'right' });
  const config = tempFile('redis-password: right');
  const proxy = await deployment.proxyProcess(['--config', config, '--trust-clients']);
  const client = await proxy.connect();
  const pipe = join(dirname(config), 'pipe');
  execFileSync('mkfifo', [pipe]);

  for (const [text, problem] of [
    ['redis-password: right\ncache-size: lots', ':3: cache-size: bad value'],
    ['redis-password-file: missing', 'cannot read the file'],
    [`redis-password-file: ${pipe}`, 'is a pipe'],
    ['redis-password: wrong', 'WRONGPASS'],
    ['', 'NOAUTH'],
  ]) {
    writeFileSync(config, `log-level: fatal\n${text}`);
    expect((await sighup(proxy)).problem).toContain(problem);
  }
  rmSync(config);
  expect((await sighup(proxy)).problem).toContain('cannot read the config file');
  await dropConnections(deployment, ['bucket-1']);
  expect(await until(() => client.call('SET', 'k', 'v'))).toBe('OK');

  writeFileSync(config, 'redis-password: right\nlog-level: error\nmax-clients: 1\nredis-tls: yes');
  expect(await sighup(proxy)).toMatchObject({ msg: 'reloaded', logLevel: 'error' });
  expect(proxy.logs.find(({ settings }) => settings)).toMatchObject({
    level: 40,
    settings: ['redis-tls', 'max-clients'],
  });
  expect(await (await proxy.connect()).call('GET', 'k')).toBe('v');
  proxy.child.kill('SIGTERM');
  expect(await proxy.exited).toEqual([0, null]);
  expect(proxy.logs.map(({ msg }) => msg)).not.toContain('shutting down');
});

test('new clients get the new certificate and authority, and connected ones stay', async () => {
  const [deployment, old, next] = await Promise.all([deploy('single'), ownCertificates(), ownCertificates()]);
  const identity = 'tls-cert-file: cert\ntls-key-file: key\n';
  const config = tempFile(`${identity}tls-client-ca-file: ca`);
  const install = (files, ...names) => {
    for (const name of names) copyFileSync(files.server[name], join(dirname(config), name));
  };
  install(old, 'cert', 'key', 'ca');
  const proxy = await deployment.proxyProcess(['--config', config]);
  const connect = (trusted, shown) =>
    proxy.connect({
      ca: readFileSync(trusted.ca),
      cert: readFileSync(shown.client.cert),
      key: readFileSync(shown.client.key),
    });
  const ping = async (trusted, shown) => (await connect(trusted, shown)).call('PING');
  const early = await connect(old, old);

  install(next, 'cert');
  expect((await sighup(proxy)).problem).toContain('is not the key');
  expect(await ping(old, old)).toBe('PONG');

  install(next, 'key', 'ca');
  await sighup(proxy);
  expect(await ping(next, next)).toBe('PONG');
  await expect(ping(next, old)).rejects.toThrow(CLOSED_AFTER_HANDSHAKE);

  writeFileSync(config, identity);
  await sighup(proxy);
  expect(proxy.logs.find(({ settings }) => settings).settings).toEqual(['tls-client-ca-file']);
  expect(await ping(next, next)).toBe('PONG');
  await expect(ping(next, old)).rejects.toThrow(CLOSED_AFTER_HANDSHAKE);
  expect(await early.call('PING')).toBe('PONG');
});

test('new connections to Redis trust the authorities of the reloaded file', async () => {
  const [old, next] = await Promise.all([ownCertificates(), ownCertificates()]);
  const deployment = await deploy('single', { tls: old.server });
  const authorities = tempFile(readFileSync(old.ca));
  const proxy = await deployment.proxyProcess(
    ['redis', 'sentinel'].flatMap((kind) => [`--${kind}-tls`, `--${kind}-tls-ca-file=${authorities}`]),
  );
  const client = await proxy.connect();

  copyFileSync(next.ca, authorities);
  expect((await sighup(proxy)).problem).toMatch(/does not work with the new .*certificate/);
  writeFileSync(authorities, Buffer.concat([readFileSync(old.ca), readFileSync(next.ca)]));
  expect((await sighup(proxy)).msg).toBe('reloaded');

  const [master] = deployment.nodes('bucket-1');
  const admin = await deployment.connect(master.address, { ca: readFileSync(old.ca) });
  for (const name of ['cert', 'key'])
    copyFileSync(next.server[name], join(master.folder, `next-${name}.pem`));
  await admin.call('CONFIG', 'SET', 'tls-cert-file', 'next-cert.pem', 'tls-key-file', 'next-key.pem');
  await admin.call('CLIENT', 'KILL', 'TYPE', 'normal');
  expect(await until(() => client.call('SET', 'k', 'v'))).toBe('OK');
});
