import { describe, expect, test } from 'vitest';
import { selfSigned } from '../../support/self-signed.js';
import { optionsOf, refusal, tempFile } from '../../support/settings.js';

const own = selfSigned();
const other = selfSigned();

function fileFlags(prefix: string, files: Record<string, string | Buffer>) {
  return Object.entries(files).map(
    ([kind, content]) => `--${prefix}-${kind}-file=${tempFile(content, 'x.pem')}`,
  );
}

test('the listener gets its certificate, its key and the authority for clients', () => {
  const { listenTls } = optionsOf(
    ...fileFlags('tls', { cert: own.cert, key: own.key, 'client-ca': other.cert }),
  );
  expect(listenTls).toEqual({
    cert: Buffer.from(own.cert),
    key: Buffer.from(own.key),
    clientCa: Buffer.from(other.cert),
  });
});

test('Redis and Sentinel are set separately, and verified by default', () => {
  const bundle = `# two authorities\n${own.cert}${other.cert}`;
  const options = optionsOf(
    '--redis-tls',
    ...fileFlags('redis-tls', { ca: bundle, cert: own.cert, key: own.key }),
  );
  expect(options.redisAccess.tls).toEqual({
    ca: Buffer.from(bundle),
    cert: Buffer.from(own.cert),
    key: Buffer.from(own.key),
    verify: true,
  });
  expect(options.sentinelAccess.tls).toBeUndefined();
});

test('one file may hold both the key and the chain', () => {
  const both = own.key + own.cert + other.cert;
  expect(optionsOf(...fileFlags('tls', { cert: both, key: both })).listenTls?.cert.toString()).toBe(both);
});

test('an authority for clients without a certificate of our own is refused', () => {
  expect(refusal(() => optionsOf(...fileFlags('tls', { 'client-ca': own.cert })))).toBe(
    '--tls-client-ca-file: needs tls-cert-file and tls-key-file as well',
  );
});

test.each(['redis', 'sentinel'])('a TLS file for %s is refused while its switch is off', (server) => {
  expect(refusal(() => optionsOf(...fileFlags(`${server}-tls`, { ca: own.cert })))).toContain(
    `--${server}-tls-ca-file: has no effect while ${server}-tls is off`,
  );
});

test('a missing file is named, but a key given in place of its path is not repeated', () => {
  const path = `${tempFile('')}.gone`;
  expect(refusal(() => optionsOf('--tls-key-file', path))).toBe(
    `--tls-key-file: cannot read ${path}: no such file or directory`,
  );
  expect(refusal(() => optionsOf(`--tls-key-file=${own.key}`))).toBe(
    '--tls-key-file: takes the path of a file, not its contents',
  );
});

describe.each(['tls', 'redis-tls', 'sentinel-tls'])('among the %s files', (prefix) => {
  test.each([
    ['a certificate with no key', { cert: own.cert }, `needs ${prefix}-key-file as well`],
    ['a key with no certificate', { key: own.key }, `needs ${prefix}-cert-file as well`],
    ['the key of another certificate', { cert: own.cert, key: other.key }, 'is not the key of the first'],
    ['a certificate in DER form', { cert: own.binary, key: own.key }, 'holds no certificate in PEM form'],
    ['a certificate in place of the key', { cert: own.cert, key: own.cert }, 'holds no private key'],
    ['a key with a passphrase', { cert: own.cert, key: own.encryptedKey }, 'has a passphrase'],
    [
      'a chain that is cut short',
      { cert: own.cert + other.cert.slice(0, 99), key: own.key },
      'certificate 2 in',
    ],
  ])('%s is refused', (_name, files, message) => {
    expect(refusal(() => optionsOf('--redis-tls', '--sentinel-tls', ...fileFlags(prefix, files)))).toContain(
      message,
    );
  });
});
