import { atMost, coalesced } from '../common/wait.js';
import type { Activity } from '../metrics/activity.js';
import { LinkClosed } from './link.js';
import type { HubMethods } from './protocol.js';
import type { Member } from './worker-process.js';
import { Ledger } from './worker-totals.js';

/** How long a CLIENT command waits for a worker. */
const PATIENCE_MS = 5000;
const ACTIVITY_MS = 1000;

/** A worker that has ended has no clients, so `ifEnded` is its true answer. */
async function answerOf<T>(member: Member, answer: Promise<T>, ifEnded: T): Promise<T> {
  if (!(await atMost(PATIENCE_MS, answer))) throw new Error(`worker ${member.index} does not answer`);
  return answer.catch((error: unknown) => (error instanceof LinkClosed ? ifEnded : Promise.reject(error)));
}

/** What the workers share, kept in the primary. No command passes through it but those about other clients. */
export class Hub {
  /** Those that have been given their assignment and have not ended, oldest first. */
  members: readonly Member[] = [];
  readonly refreshFigures: () => Promise<unknown> = coalesced(() =>
    Promise.all(this.members.map((member) => member.refreshFigures())),
  );

  /** Who has each client. Ids are never used again, as in Redis. */
  private readonly seats = new Map<number, Member>();
  private lastId = 0;
  private readonly ledger: Ledger;

  constructor(
    workers: number,
    private readonly maxClients: number,
  ) {
    this.ledger = new Ledger(workers);
  }

  add(member: Member): void {
    this.members.find(({ silent }) => !silent)?.link.tell('shareScripts');
    this.members = [...this.members, member];
    this.shareBuffered();
  }

  remove(member: Member): void {
    this.members = this.others(member);
    this.ledger.retire(member);
    for (const [id, owner] of this.seats) if (owner === member) this.seats.delete(id);
    this.shareBuffered();
  }

  methodsFor(caller: Member): HubMethods {
    const { seats } = this;
    const askOthers = <T>(question: (member: Member) => Promise<T>, ifEnded: T): Promise<T[]> =>
      Promise.all(this.others(caller).map((member) => answerOf(member, question(member), ifEnded)));

    return {
      takeSeat: () => {
        if (seats.size >= this.maxClients) return undefined;
        seats.set(++this.lastId, caller);
        return this.lastId;
      },
      freeSeat: (id) => void seats.delete(id),
      hasClient: (id) => seats.has(id),
      listClients: async (filters) =>
        (await askOthers(({ link }) => link.call('listClients', filters), [])).flat(),
      killClients: async (filters) =>
        (await askOthers(({ link }) => link.call('killClients', filters), 0)).reduce((a, b) => a + b, 0),
      unblockClient: async (id, login, withError) => {
        const owner = seats.get(id);
        return (
          owner !== undefined &&
          answerOf(owner, owner.link.call('unblockClient', id, login, withError), false)
        );
      },
      // With no time limit: the sender counts what is unanswered, and holds back.
      invalidate: async (id, frame) =>
        (await seats
          .get(id)
          ?.link.call('invalidate', id, frame)
          .catch(() => false)) ?? false,
      shareScript: (body) => {
        for (const { link } of this.others(caller)) link.tell('followScript', body);
      },
      buffered: (bytes) => {
        caller.buffered = bytes;
        this.shareBuffered();
      },
      figures: async () => {
        await this.refreshFigures();
        // It is awake, since it asks, and may have nothing on record yet.
        caller.figures ??= await caller.link.call('figures');
        return this.ledger.total(this.members);
      },
      activity: async () => {
        const parts: Activity[] = [];
        const asked = this.members.filter((member) => member === caller || !member.silent);
        const answers = asked.map(async ({ link }) => parts.push(await link.call('activity')));
        await atMost(ACTIVITY_MS, Promise.allSettled(answers));
        return parts;
      },
    };
  }

  private others(member: Member): Member[] {
    return this.members.filter((other) => other !== member);
  }

  private shareBuffered(): void {
    const total = this.members.reduce((sum, { buffered }) => sum + buffered, 0);
    for (const { link, buffered } of this.members) link.tell('bufferedElsewhere', total - buffered);
  }
}
