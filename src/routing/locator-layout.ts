import { OperatorError } from '../common/errors.js';

/** The version in the name of every key that keyferry keeps in the locator for itself. */
const OWN_PREFIX = 'keyferry:v1:';

/** The names of the keys in the locator. docs/architecture.md says what each holds. */
export class LocatorLayout {
  private readonly prefixBytes: Buffer;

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
  }

  location(shardKey: Buffer): Buffer {
    return Buffer.concat([this.prefixBytes, shardKey]);
  }

  /** A SCAN pattern for all locations. */
  get locationPattern(): string {
    return `${this.prefix.replace(/[*?[\]\\]/g, '\\$&')}*`;
  }

  /** A key of keyferry's own. The set's name is part of it, as two deployments may share a locator. */
  own(name: string): string {
    return `${OWN_PREFIX}${this.members}:${name}`;
  }
}
