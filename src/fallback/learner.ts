import { Call, REPEATABLE } from '../backend/call.js';
import { INTEGER } from '../resp/bytes.js';
import { OK, request } from '../resp/encode.js';
import { elementsOf, isError, isNil, numberOf, textOf } from '../resp/frames.js';
import type { Router } from '../routing/router.js';
import { NEVER } from './entry.js';
import { parseSet } from './expiry.js';
import type { Flight } from './flights.js';
import type { Memory } from './memory.js';
import type { OwnLanes } from './own-lanes.js';

/** A value that is read again unchanged has its expiry asked for no more often than this. */
const RECHECK_MS = 5000;
const MAX_QUESTIONS = 10_000;
/** Larger commands and replies are not worth copying on the way through. */
const LARGEST_BYTES = 8 * 1024 * 1024;

/** Fills the memory tier from the commands that Redis answers. */
export class Learner {
  private questions = 0;

  constructor(
    private readonly memory: Memory,
    private readonly router: Router,
    private readonly lanes: OwnLanes,
  ) {}

  /** `trusted` says for each key whether the reply still describes it. */
  learn(flight: Flight, trusted: readonly boolean[]): void {
    const { command, footprint, slot, db, sentAt } = flight;
    const { spec, frame } = command;
    if ((slot.earlierPieces ?? []).reduce((size, piece) => size + piece.length, frame.size) > LARGEST_BYTES)
      return;
    const keep = (i: number, value: string | undefined, expiresAt: number): void => {
      if (trusted[i]) this.memory.set(footprint.ids[i] as string, value, expiresAt);
    };
    switch (spec.name) {
      case 'get':
      case 'mget': {
        const reply = slot.replyBytes();
        if (isError(reply) || flight.fromReplica) return;
        for (const [i, element] of (spec.name === 'get' ? [reply] : elementsOf(reply)).entries()) {
          const id = footprint.ids[i] as string;
          if (!trusted[i]) continue;
          if (!isNil(element)) this.read(id, db, footprint.keys[i] as Buffer, textOf(element));
          else if (spec.name === 'get') keep(i, undefined, NEVER);
          // MGET gives nil for a key of another type too.
          else this.memory.forget(id);
        }
        return;
      }
      case 'set':
      case 'setex':
      case 'psetex':
        if (slot.replyBytes().equals(OK)) this.wrote(flight, sentAt, keep);
        return;
      case 'mset':
        if (!slot.replyBytes().equals(OK)) return;
        for (const i of footprint.ids.keys()) keep(i, frame.text(2 * i + 2), NEVER);
        return;
      case 'del':
      case 'unlink':
        if (slot.replyType === INTEGER) for (const i of footprint.ids.keys()) keep(i, undefined, NEVER);
    }
  }

  private wrote(
    { command }: Flight,
    sentAt: number,
    keep: (i: number, value: string, at: number) => void,
  ): void {
    try {
      const { value, expiresAt } = parseSet(command, sentAt);
      if (expiresAt !== undefined) keep(0, value.toString('latin1'), expiresAt);
    } catch {
      // A newer Redis has taken an option that is not known here, so the value is not remembered.
    }
  }

  /** GET does not say when a value expires, and it is not served until Redis has. */
  private read(id: string, db: number, key: Buffer, value: string): void {
    const { memory } = this;
    const askedAt = Date.now();
    if (memory.holds(id, value, askedAt - RECHECK_MS)) return;
    const bucket = this.router.find(key, 0, key.length)?.bucket;
    if (!bucket?.available || this.questions >= MAX_QUESTIONS) {
      memory.forget(id);
      return;
    }
    if (!memory.set(id, value, undefined)) return;

    this.questions++;
    const visit = memory.begin(id, false, this);
    const answered = (call: Call): void => {
      this.questions--;
      if (!memory.end(visit, true) || call.replyType !== INTEGER) return;
      const ttl = numberOf(call.replyBytes());
      // Counted from the question, so that the value never outlives Redis's.
      if (ttl >= -1) memory.setExpiry(id, value, ttl === -1 ? NEVER : askedAt + ttl);
    };
    this.lanes.channel(bucket, db).send(Call.of([request(['PTTL', key])], REPEATABLE, answered));
  }
}
