/** The commands that show and change how shard keys are derived from key names. */

import type { RuleChange } from '../../admin/rules.js';
import { quote } from '../../common/quote.js';
import { parseValue } from '../../settings/settings.js';
import { keyPrefix } from '../../settings/value-types.js';
import { flagText } from '../flags.js';
import { counted } from '../progress.js';
import { formatTable } from '../table.js';
import { adminCommand, COPY_FLAGS, DRY_RUN_FLAG, SCRIPT_KEYS_FLAG } from './admin.js';
import type { Command } from './command.js';

const IN_CLUSTER = 'a cluster keeps together the keys that have one {tag}';
const PREFIX_HELP =
  'What the keys start with. A * stands for one segment, as in user:*:. Write any byte as \\xNN.';

const operations = (): Promise<typeof import('../../admin/rules.js')> => import('../../admin/rules.js');

export const listRules: Command = adminCommand({
  usage: 'keep-together list',
  summary: 'List the keep-together rules',
  description:
    'Lists the keep-together rules, each with the bucket that holds its keys and the libraries that are known to need it.',
  inCluster: IN_CLUSTER,
  async run({ withDeployment }) {
    const rules = await withDeployment((await operations()).listRules);
    const rows = rules.map(({ prefix, bucket, libraries }) => [
      quote(prefix),
      bucket ?? '-',
      libraries ?? '',
    ]);
    const text =
      rows.length === 0
        ? 'There is no keep-together rule.'
        : formatTable([['PREFIX', 'BUCKET', 'NEEDED BY'], ...rows]);
    return { result: { rules }, text };
  },
});

function ruleCommand(
  action: 'add' | 'remove',
  help: Pick<Command, 'summary' | 'description'>,
  describe: (result: RuleChange) => string,
): Command {
  return adminCommand({
    usage: `keep-together ${action} <prefix>`,
    ...help,
    inCluster: IN_CLUSTER,
    positionals: { prefix: PREFIX_HELP },
    options: action === 'remove' ? { ...COPY_FLAGS, ...SCRIPT_KEYS_FLAG } : COPY_FLAGS,
    async run({ flags, withDeployment, job }) {
      const prefix = parseValue(keyPrefix, flagText(flags, 'prefix') ?? '', { origin: 'prefix' });
      const { changeRule } = await operations();
      const result = await withDeployment((deployment) => changeRule(deployment, action, prefix, job()));
      const [conflict] = result.conflicts;
      const failure =
        conflict &&
        `${counted(result.unresolved, 'key')} found in two buckets, such as ${quote(conflict.key)} in ${conflict.located} and ${conflict.other}. Both copies are kept; "keyferry adopt --prefer BUCKET" chooses`;
      return { result, text: describe(result), failure };
    },
  });
}

export const addRule: Command = ruleCommand(
  'add',
  {
    summary: 'Keep all keys with a prefix in one bucket',
    description:
      'Adds a keep-together rule, which gives all keys with the prefix one shard key, and moves the existing keys into one bucket. Clients can keep running. The keys of a rule must fit in one server, so choose the narrowest prefix that works.',
  },
  ({ prefix, changed, joined }) =>
    `${changed ? 'Added the rule' : 'There is already a rule'} ${quote(prefix)}. Moved ${counted(joined, 'key')} to the bucket of their shard key.`,
);

export const removeRule: Command = ruleCommand(
  'remove',
  {
    summary: 'Remove a keep-together rule',
    description:
      'Removes a keep-together rule, so that each key with the prefix has a shard key of its own again, and writes a location for each. Clients can keep running. A rule that a script needs is not removed without --ignore-script-keys.',
  },
  ({ prefix, adopted }) => `Removed the rule ${quote(prefix)}, and wrote ${counted(adopted, 'location')}.`,
);

export const setKeyRule: Command = adminCommand({
  usage: 'shard-key-rule set',
  summary: 'Correct the recorded shard-key rule',
  description:
    "Records the given --shard-key-rule, --shard-key-delimiters and --locator-prefix as the deployment's. Use it when the first proxy started with the wrong ones, after stopping the proxies that use them. The next proxy to start finds every key and repairs the locations.",
  inCluster: IN_CLUSTER,
  options: DRY_RUN_FLAG,
  async run({ flags, withDeployment }) {
    const operation = await operations();
    const result = await withDeployment((deployment) =>
      operation.setKeyRule(deployment, flags['dry-run'] === true),
    );
    const changes = [
      result.from !== result.to && `The shard-key rule is now "${result.to}".`,
      result.locatorPrefix !== undefined && `The locator-prefix is now ${quote(result.locatorPrefix)}.`,
    ].filter(Boolean);
    const text =
      changes.length === 0
        ? `The shard-key rule is "${result.to}" already.`
        : `${changes.join(' ')} Proxies that start with it find every key, and repair the locations.`;
    return { result, text };
  },
});
