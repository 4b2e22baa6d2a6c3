import yargs from 'yargs';

/** A command line that prints its usage and exits on a mistake. */
export const commandLine = (script: string) =>
  yargs(process.argv.slice(2)).usage(`Usage: npm run ${script} -- [options]`).version(false).strict();

export const someOf = (names: string[], describe: string) =>
  ({
    type: 'string',
    array: true,
    requiresArg: true,
    choices: names,
    default: names,
    defaultDescription: 'all',
    describe,
  }) as const;

export function count(name: string, describe: string) {
  const coerce = (value: number): number => {
    if (Number.isInteger(value) && value > 0) return value;
    throw new Error(`--${name} must be a positive whole number`);
  };
  return { type: 'number', requiresArg: true, describe, coerce } as const;
}
