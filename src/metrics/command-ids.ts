/** Gives each command's name a small number, so that counting a command is one write to an array. */

/** Redis 7 has about 370 commands and subcommands. The remaining ids are for modules. */
export const MAX_COMMAND_IDS = 2048;
/** The id of all commands that Redis does not know, so that a client cannot create metric labels. */
export const UNKNOWN_COMMAND = 0;

const names = ['unknown'];
const ids = new Map<string, number>();

export const commandNames: readonly string[] = names;

export function commandId(name: string): number {
  if (!ids.has(name) && names.length < MAX_COMMAND_IDS) ids.set(name, names.push(name) - 1);
  return ids.get(name) ?? UNKNOWN_COMMAND;
}
