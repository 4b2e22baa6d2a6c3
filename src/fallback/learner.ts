import { Call, REPEATABLE } from '../backend/call.js';
import { ERROR, INTEGER, SIMPLE } from '../resp/bytes.js';
import { request } from '../resp/encode.js';
import { elementsOf, isErrorWith, isNil, numberOf, textOf } from '../resp/frames.js';
import type { Router } from '../routing/router.js';
import { NEVER } from './entry.js';
import { changesExpiry, parseExpire, parseSet } from './expiry.js';
import type { Flight } from './flights.js';
import type { Memory, Visit } from './memory.js';
import type { OwnLanes } from './own-lanes.js';

const MAX_QUESTIONS = 10_000;
/** Larger commands and replies are not worth copying on the way through. */
const LARGEST_BYTES = 8 * 1024 * 1024;

const isLarge = ({ command, slot }: Flight): boolean =>
  (slot.earlierPieces?.reduce((size, piece) => size + piece.length, 0) ?? 0) + command.frame.size >
  LARGEST_BYTES;

/** Keeps the memory tier in step with the commands that Redis answers. */
export class Learner {
  private questions = 0;

  constructor(
    private readonly memory: Memory,
    private readonly router: Router,
    private readonly lanes: OwnLanes,
  ) {}

  begin(flight: Flight, sender: object): void {
    const { memory } = this;
    if (!memory.isOn) return;
    const { ids, writes, changesAll } = flight.footprint;
    const use = changesExpiry(flight.command) ? 'expiry' : writes ? 'write' : 'read';
    flight.visits = ids.map((id) => memory.begin(id, use, sender));
    if (changesAll) memory.beginUpheaval();
  }

  /** `ran` is false only when the command certainly had no effect. */
  end(flight: Flight, ran: boolean): void {
    const { memory } = this;
    if (!memory.isOn) return;
    const { visits, footprint } = flight;
    const { name } = flight.command.spec;
    if (ran && (name === 'get' || name === 'mget')) {
      this.endRead(flight);
      return;
    }
    for (let i = 0; i < visits.length; i++) {
      const visit = visits[i] as Visit;
      const trusted = memory.end(visit, ran);
      if (ran && footprint.writes && !(trusted && this.keepWrite(flight, visit.id, i)))
        memory.forget(visit.id);
    }
    if (footprint.changesAll) memory.endUpheaval(ran);
  }

  /** Returns whether what the command left in its `i`th key is now remembered. */
  private keepWrite(flight: Flight, id: string, i: number): boolean {
    const { memory } = this;
    const { command, slot, sentAt } = flight;
    if (slot.replyType === ERROR || isLarge(flight)) return false;
    try {
      switch (command.spec.name) {
        case 'set':
        case 'setex':
        case 'psetex': {
          if (slot.replyType !== SIMPLE) return false;
          const { valueIndex, expiresAt } = parseSet(command, sentAt);
          return expiresAt !== undefined && memory.set(id, command.frame.text(valueIndex), expiresAt, sentAt);
        }
        case 'mset':
          return memory.set(id, command.frame.text(2 * i + 2), NEVER, sentAt);
        case 'del':
        case 'unlink':
          return memory.set(id, undefined, NEVER, sentAt);
        default:
          return (
            changesExpiry(command) &&
            numberOf(slot.replyBytes()) === 1 &&
            memory.changeExpiry(id, parseExpire(command, sentAt).expiresAt, sentAt)
          );
      }
    } catch {
      // A newer Redis has taken an option that is not known here.
      return false;
    }
  }

  private endRead(flight: Flight): void {
    const { memory } = this;
    const { visits, slot, sentAt, fromReplica } = flight;
    const isGet = flight.command.spec.name === 'get';
    const failed = slot.replyType === ERROR;
    const saysNothing = failed && !isErrorWith(slot.replyBytes(), 'WRONGTYPE');
    let elements: Buffer[] | undefined;
    if (!failed && !isLarge(flight)) elements = isGet ? [slot.replyBytes()] : elementsOf(slot.replyBytes());

    for (let i = 0; i < visits.length; i++) {
      const visit = visits[i] as Visit;
      if (!memory.end(visit, true) || saysNothing) continue;
      const { id } = visit;
      const element = elements?.[i];
      const value = element === undefined || isNil(element) ? undefined : textOf(element);
      // MGET gives nil for a key of another type too.
      if (value === undefined && (element === undefined || !isGet)) memory.forget(id);
      // A replica may be behind, so it can only cast doubt.
      else if (fromReplica) memory.forgetUnless(id, value, sentAt);
      else if (value === undefined) memory.set(id, undefined, NEVER, sentAt);
      else if (!memory.holds(id, value, sentAt))
        this.askExpiry(id, flight.db, flight.footprint.keys[i] as Buffer, value);
    }
  }

  /** GET does not say when a value expires, and it is not served until Redis has. */
  private askExpiry(id: string, db: number, key: Buffer, value: string): void {
    const { memory } = this;
    const askedAt = Date.now();
    const bucket = this.router.find(key, 0, key.length)?.bucket;
    if (!bucket?.available || this.questions >= MAX_QUESTIONS) {
      memory.forget(id);
      return;
    }
    if (!memory.set(id, value, undefined, askedAt)) return;

    this.questions++;
    const visit = memory.begin(id, 'read', this);
    const answered = (call: Call): void => {
      this.questions--;
      if (!memory.end(visit, true) || call.replyType !== INTEGER) return;
      const ttl = numberOf(call.replyBytes());
      // Counted from the question, so that the value never outlives Redis's.
      if (ttl >= -1) memory.completeExpiry(id, value, ttl === -1 ? NEVER : askedAt + ttl);
    };
    this.lanes.channel(bucket, db).send(Call.of([request(['PTTL', key])], REPEATABLE, answered));
  }
}
