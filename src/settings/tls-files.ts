import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { OutgoingTls } from '../common/access.js';
import { messageOf } from '../common/errors.js';
import type { ListenTls } from '../common/options.js';
import type { ServerKind, SettingName } from './schema.js';
import type { Settings } from './settings.js';
import { readTextFile } from './text-file.js';

type FileSetting = Extract<SettingName, `${string}-file`>;

interface Identity {
  readonly cert: Buffer;
  readonly key: Buffer;
}

const CERTIFICATE_START = /(?=-----BEGIN (?:TRUSTED )?CERTIFICATE-----)/;

export function listenTls(settings: Settings, prefix: '' | 'http-' = ''): ListenTls | undefined {
  const [ca, cert, key] = [
    `${prefix}tls-client-ca-file`,
    `${prefix}tls-cert-file`,
    `${prefix}tls-key-file`,
  ] as const;
  const identity = readIdentity(settings, cert, key);
  if (identity) return { ...identity, clientCa: readCertificates(settings, ca) };
  if (settings.get(ca) === undefined) return undefined;
  throw settings.error(ca, `needs ${cert} and ${key} as well`);
}

export function outgoingTls(settings: Settings, server: ServerKind): OutgoingTls | undefined {
  const [ca, cert, key] = [
    `${server}-tls-ca-file`,
    `${server}-tls-cert-file`,
    `${server}-tls-key-file`,
  ] as const;
  if (settings.get(`${server}-tls`)) {
    return {
      ca: readCertificates(settings, ca),
      ...readIdentity(settings, cert, key),
      verify: settings.get(`${server}-tls-verify`),
    };
  }
  // TLS files with TLS off are an error, because the operator believes that the connection is encrypted.
  const unused = [ca, cert, key].find((name) => settings.get(name) !== undefined);
  if (unused)
    throw settings.error(unused, `has no effect while ${server}-tls is off; set ${server}-tls to yes`);
  return undefined;
}

function readIdentity(settings: Settings, certName: FileSetting, keyName: FileSetting): Identity | undefined {
  const cert = readCertificates(settings, certName);
  const key = readPem(settings, keyName);
  if (!cert && !key) return undefined;
  if (!key) throw settings.error(certName, `needs ${keyName} as well`);
  if (!cert) throw settings.error(keyName, `needs ${certName} as well`);
  if (!new X509Certificate(cert).checkPrivateKey(parseKey(settings, keyName, key))) {
    const problem = `${settings.get(keyName)} is not the key of the first certificate in ${settings.get(certName)}`;
    throw settings.error(keyName, problem);
  }
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw settings.error(certName, `TLS refuses ${settings.get(certName)}: ${messageOf(error)}`);
  }
  return { cert, key };
}

function parseKey(settings: Settings, name: FileSetting, pem: Buffer): KeyObject {
  if (pem.includes('ENCRYPTED PRIVATE KEY') || pem.includes('Proc-Type: 4,ENCRYPTED')) {
    throw settings.error(name, `${settings.get(name)} has a passphrase; remove it with "openssl pkey"`);
  }
  try {
    return createPrivateKey(pem);
  } catch {
    throw settings.error(name, `${settings.get(name)} holds no private key in PEM form`);
  }
}

/**
 * Reads a PEM file and checks each certificate in it. Node skips a bad CA certificate silently, and every
 * handshake then fails with no hint of the cause.
 */
function readCertificates(settings: Settings, name: FileSetting): Buffer | undefined {
  const pem = readPem(settings, name);
  if (!pem) return undefined;
  const blocks = `\n${pem}`.split(CERTIFICATE_START).slice(1);
  if (blocks.length === 0)
    throw settings.error(name, `${settings.get(name)} holds no certificate in PEM form`);
  for (const [index, block] of blocks.entries()) {
    try {
      new X509Certificate(block);
    } catch {
      throw settings.error(name, `certificate ${index + 1} in ${settings.get(name)} is damaged`);
    }
  }
  return pem;
}

function readPem(settings: Settings, name: FileSetting): Buffer | undefined {
  const path = settings.get(name);
  if (path === undefined) return undefined;
  if (path.includes('-----BEGIN')) throw settings.error(name, 'takes the path of a file, not its contents');
  try {
    return Buffer.from(readTextFile(path));
  } catch (error) {
    throw settings.error(name, `cannot read ${path}: ${messageOf(error)}`);
  }
}
