import { execFile } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { makeTempFolder } from '../../src/tools/dev/folder.js';
import type { TlsFiles } from '../../src/tools/dev/settings.js';

/** Paths of PEM files. Each `makeCertificates` call makes a new authority, which no other set trusts. */
export interface Certificates {
  readonly ca: string;
  /** The server's certificate is also valid as a client's, which replication and Sentinel need. */
  readonly server: TlsFiles;
  readonly client: TlsFiles;
  remove(): Promise<void>;
}

/** What a client sees when it shows no certificate to a server that wants one. */
export const CERTIFICATE_REQUIRED = /certificate.required/i;

/** Node checks a client's certificate after the handshake, and closes the connection with no alert. */
export const CLOSED_AFTER_HANDSHAKE = /^the connection closed( \((ECONNRESET|EPIPE)\))?$/;

const NEW_KEY = '-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -pkeyopt ec_param_enc:named_curve -nodes';

export async function makeCertificates(
  serverNames = 'DNS:localhost,IP:127.0.0.1,IP:::1',
): Promise<Certificates> {
  const folder = makeTempFolder();
  const path = (name: string) => join(folder.path, name);
  const openssl = (args: string) => promisify(execFile)('openssl', args.split(' '), { cwd: folder.path });

  async function issue(name: string, signer: string, extensions: string[]): Promise<TlsFiles> {
    await writeFile(path(`${name}.ext`), `${extensions.join('\n')}\n`);
    await openssl(`req -new ${NEW_KEY} -subj /CN=keyferry-test-${name} -keyout ${name}.key -out ${name}.csr`);
    await openssl(
      `x509 -req -sha256 -days 2 -in ${name}.csr ${signer} -extfile ${name}.ext -out ${name}.pem`,
    );
    return { ca: path('ca.pem'), cert: path(`${name}.pem`), key: path(`${name}.key`) };
  }

  const byCa = '-CA ca.pem -CAkey ca.key -CAcreateserial';
  const { ca } = await issue('ca', '-signkey ca.key', [
    'basicConstraints=critical,CA:TRUE',
    'keyUsage=keyCertSign',
  ]);
  const server = await issue('server', byCa, [
    `subjectAltName=${serverNames}`,
    'extendedKeyUsage=serverAuth,clientAuth',
  ]);
  const client = await issue('client', byCa, ['extendedKeyUsage=clientAuth']);
  return { ca, server, client, remove: folder.remove };
}
