import { bytesOf } from '../../common/bytes.js';
import { OperatorError } from '../../common/errors.js';
import { escapeGlob } from '../../common/glob.js';

/** The version in the name of every key that keyferry keeps in the locator for itself. */
const OWN_PREFIX = 'keyferry:v1:';

/** The names of the keys in the locator. docs/internals/stored-formats.md says what each holds. */
export class LocatorLayout {
  private readonly prefixBytes: Buffer;
  /** With one character for each byte. */
  private readonly prefixText: string;

  constructor(
    readonly members: string,
    readonly prefix: string,
  ) {
    if (members.startsWith(prefix) || OWN_PREFIX.startsWith(prefix) || prefix.startsWith(OWN_PREFIX)) {
      throw new OperatorError(
        `locator-prefix '${prefix}' would let a key's location overwrite '${members}' or the keys under '${OWN_PREFIX}'`,
      );
    }
    this.prefixBytes = Buffer.from(prefix);
    this.prefixText = this.prefixBytes.toString('latin1');
  }

  /** `name` is a shard key with one character for each byte. ioredis sends strings several times faster, but as UTF-8. */
  location(name: string): string | Buffer {
    return /[\x80-\xff]/.test(name) ? Buffer.concat([this.prefixBytes, bytesOf(name)]) : this.prefix + name;
  }

  /** The location as a RESP argument, with one character for each byte. */
  encodedLocation(name: string): string {
    return `$${this.prefixText.length + name.length}\r\n${this.prefixText}${name}\r\n`;
  }

  /** A SCAN pattern for all locations. */
  get locationPattern(): string {
    return `${escapeGlob(this.prefix)}*`;
  }

  /** A key of keyferry's own. The set's name is part of it, as two deployments may share a locator. */
  own(name: string): string {
    return `${OWN_PREFIX}${this.members}:${name}`;
  }
}
