import { bytesOf } from '../../common/bytes.js';
import { OperatorError } from '../../common/errors.js';
import { escapeGlob } from '../../common/glob.js';

/** The versioned prefix of every locator key that keyferry uses for its own bookkeeping. */
const OWN_PREFIX = 'keyferry:v1:';

/** The names of the keys in the locator. docs/internals/stored-formats.md says what each holds. */
export class LocatorLayout {
  private readonly prefixBytes: Buffer;
  /** `prefixBytes` as a latin1 string. */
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

  /**
   * Returns the locator key for a latin1 shard key. An ASCII name stays a string, which ioredis sends faster
   * than a Buffer. Other names need a Buffer, because ioredis encodes strings as UTF-8.
   */
  location(name: string): string | Buffer {
    return /[\x80-\xff]/.test(name) ? Buffer.concat([this.prefixBytes, bytesOf(name)]) : this.prefix + name;
  }

  /** Returns the locator key for a shard key, encoded as a RESP bulk string in latin1. */
  encodedLocation(name: string): string {
    return `$${this.prefixText.length + name.length}\r\n${this.prefixText}${name}\r\n`;
  }

  /** A SCAN pattern for all locations. */
  get locationPattern(): string {
    return `${escapeGlob(this.prefix)}*`;
  }

  /** Names a bookkeeping key. It includes the name of the members set, because two deployments may share a locator. */
  own(name: string): string {
    return `${OWN_PREFIX}${this.members}:${name}`;
  }
}
