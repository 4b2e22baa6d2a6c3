import type { RequestFrame } from '../resp/request-frame.js';
import { type CommandEntry, describe } from './describe.js';
import { ALWAYS_KNOWN, ARITIES, type CommandOverrides, OVERRIDES } from './overrides.js';
import type { CommandSpec } from './spec.js';

const SLOTS = 4096;
const MAX_NAME_BYTES = 64;

const LOWER = Uint8Array.from({ length: 256 }, (_, byte) => (byte >= 65 && byte <= 90 ? byte + 32 : byte));

interface Slot {
  readonly name: Buffer;
  readonly spec: CommandSpec;
  readonly next: Slot | undefined;
}

function slotOf(buffer: Buffer, start: number, end: number): number {
  let hash = 0;
  for (let i = start; i < end; i++) hash = (hash * 31 + (LOWER[buffer[i] as number] as number)) & (SLOTS - 1);
  return hash;
}

function spelledAs(name: Buffer, buffer: Buffer, start: number, end: number): boolean {
  if (name.length !== end - start) return false;
  for (let i = 0; i < name.length; i++) if (name[i] !== LOWER[buffer[start + i] as number]) return false;
  return true;
}

const plainEntry = (name: string): CommandEntry => [name, ARITIES[name] ?? -2, [], 0, 0, 0];

/** The map key for all unlisted subcommands. No request can match it, as subcommands are read in lower case. */
const UNLISTED = 'UNLISTED';

function subcommandsOf(
  entry: CommandEntry,
  overrides: CommandOverrides,
): ReadonlyMap<string, CommandSpec> | undefined {
  const prefix = `${entry[0].toLowerCase()}|`;
  const known = [...OVERRIDES.keys()].filter((name) => name.startsWith(prefix));
  const listed = entry[9];
  // Redis 6 lists no subcommands. Subcommands that have an override are added, and the rest are routed like
  // their container, except those of CLIENT.
  const added = (listed === undefined ? known : known.filter((name) => ALWAYS_KNOWN.includes(name))).map(
    plainEntry,
  );
  const entries = [...added, ...(listed ?? [])];
  if (entries.length === 0) return undefined;

  const subcommands = new Map(
    entries.map((sub) => [sub[0].toLowerCase().slice(prefix.length), describe(sub, overrides)]),
  );
  if (listed === undefined && prefix !== 'client|') subcommands.set(UNLISTED, describe(entry, overrides));
  return subcommands;
}

/** The commands that Redis supports. A lookup hashes the name's bytes, and so creates no string. */
export class CommandTable {
  readonly commands: readonly CommandSpec[];
  private readonly slots: (Slot | undefined)[] = Array.from({ length: SLOTS }, () => undefined);

  constructor(entries: readonly CommandEntry[], overrides: CommandOverrides = OVERRIDES) {
    const missing = ALWAYS_KNOWN.filter(
      (name) => !name.includes('|') && !entries.some((entry) => entry[0] === name),
    ).map(plainEntry);
    this.commands = [...entries, ...missing].map((entry) =>
      describe(entry, overrides, subcommandsOf(entry, overrides)),
    );

    for (const spec of this.commands) {
      const name = Buffer.from(spec.name, 'latin1');
      const index = slotOf(name, 0, name.length);
      this.slots[index] = { name, spec, next: this.slots[index] };
    }
  }

  /** Returns the command or subcommand that a frame names. */
  find(frame: RequestFrame): CommandSpec | undefined {
    const spec = this.findContainer(frame);
    if (spec?.subcommands === undefined || frame.count < 2) return spec;
    return spec.subcommands.get(frame.word(1)) ?? spec.subcommands.get(UNLISTED);
  }

  /** Returns the command that a frame's first word names, ignoring any subcommand. */
  findContainer(frame: RequestFrame): CommandSpec | undefined {
    const { buffer } = frame;
    const start = frame.argStart(0);
    const end = frame.argEnd(0);
    if (end - start > MAX_NAME_BYTES) return undefined;
    let slot = this.slots[slotOf(buffer, start, end)];
    while (slot !== undefined && !spelledAs(slot.name, buffer, start, end)) slot = slot.next;
    return slot?.spec;
  }
}
