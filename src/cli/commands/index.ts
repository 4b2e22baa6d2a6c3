/** Every subcommand, in the order in which --help lists them. */
import { check } from './check.js';
import type { Command, CommandGroup } from './command.js';
import { dev } from './dev.js';
import { failover } from './failover.js';
import { importCommand } from './import.js';
import * as moves from './moves.js';
import * as rules from './rules.js';
import { status } from './status.js';

export const ONE_WORD_COMMANDS: readonly Command[] = [
  dev,
  check,
  status,
  moves.locate,
  moves.move,
  moves.rebalance,
  moves.adopt,
  moves.gc,
  failover,
  importCommand,
];

export const COMMAND_GROUPS: readonly CommandGroup[] = [
  {
    word: 'bucket',
    description: 'Changes which buckets a deployment in multi mode uses. No proxy needs a restart.',
    commands: [moves.bucketAdd, moves.bucketDrain, moves.bucketRemove],
  },
  {
    word: 'keep-together',
    description:
      'Shows or changes the keep-together rules. A rule gives all keys with a prefix one shard key, so that they stay in one bucket.',
    commands: [rules.listRules, rules.addRule, rules.removeRule],
  },
  {
    word: 'shard-key-rule',
    description: 'Corrects the shard-key rule that the first proxy recorded in the locator.',
    commands: [rules.setKeyRule],
  },
];

export const SUBCOMMANDS: readonly Command[] = [
  ...ONE_WORD_COMMANDS,
  ...COMMAND_GROUPS.flatMap((group) => group.commands),
];
