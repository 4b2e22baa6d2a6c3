/** Describes a script's undeclared keys to an operator, with a remedy. */

import { bytesOf } from '../../../common/bytes.js';
import { keyText } from '../../../common/key-text.js';
import { quote } from '../../../common/quote.js';
import type { ScriptRecord } from './state.js';

export interface Advice {
  readonly problem: string;
  readonly remedy: string;
}

export const quoteKey = (key: string): string => quote(bytesOf(key));

/** Returns the command that adds a rule. The rule comes from clients' keys, so it is quoted for the shell. */
export const addRuleCommand = (rule: string): string =>
  `keyferry keep-together add '${keyText(rule).replaceAll("'", "'\\''")}'`;

/** Returns the text that the log, `status` and `check` show for a record. */
export function describeRecord({
  reach,
  script,
  declared,
  keys,
  bucket,
  rule,
  suspected,
}: ScriptRecord): Advice {
  const subject = `the script ${quoteKey(script)}${declared === null ? ', which declares no key,' : `, run on ${quoteKey(declared)},`}`;
  const listed = keys.map(quoteKey).join(', ');
  const problem = {
    named: `${subject} uses keys that it does not declare, such as ${listed}. They are brought together when they are apart`,
    prefix: `${subject} builds the names of keys, such as ${listed}, and sees only those that are in ${quote(bucket)}`,
    any: suspected
      ? `${subject} may use keys that it does not declare. It sees only those that are in ${quote(bucket)}`
      : `${subject} uses keys whose names it reads or builds, and sees only those that are in ${quote(bucket)}`,
  }[reach];
  const remedy =
    rule === null
      ? 'No keep-together rule can join these keys. Declare them, or give them one {tag}'
      : `Run "${addRuleCommand(rule)}"`;
  return { problem, remedy };
}
