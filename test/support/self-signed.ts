import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';

const [INTEGER, BIT_STRING, UTF8_STRING, UTC_TIME, SEQUENCE, SET] = [0x02, 0x03, 0x0c, 0x17, 0x30, 0x31];
const ED25519 = Buffer.from('300506032b6570', 'hex');
const COMMON_NAME = Buffer.from('0603550403', 'hex');

/** Encodes one DER value. The contents must be under 256 bytes. */
function der(tag: number, ...parts: Buffer[]) {
  const body = Buffer.concat(parts);
  return Buffer.concat([
    Buffer.from(body.length < 128 ? [tag, body.length] : [tag, 0x81, body.length]),
    body,
  ]);
}

/**
 * Builds a self-signed certificate by hand. Node cannot issue certificates, and unit tests should not need openssl or a
 * key in the repository.
 */
export function selfSigned() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const name = der(SEQUENCE, der(SET, der(SEQUENCE, COMMON_NAME, der(UTF8_STRING, Buffer.from('test')))));
  const validity = ['200101000000Z', '490101000000Z'].map((time) => der(UTC_TIME, Buffer.from(time)));
  const spki = publicKey.export({ type: 'spki', format: 'der' });
  const body = der(
    SEQUENCE,
    der(INTEGER, Buffer.of(1)),
    ED25519,
    name,
    der(SEQUENCE, ...validity),
    name,
    spki,
  );
  const binary = der(SEQUENCE, body, ED25519, der(BIT_STRING, Buffer.of(0), sign(null, body, privateKey)));
  return {
    binary,
    cert: new X509Certificate(binary).toString(),
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    encryptedKey: privateKey.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'x' }),
  };
}
