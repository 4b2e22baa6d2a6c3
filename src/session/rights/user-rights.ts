import { performance } from 'node:perf_hooks';
import type { Command, CommandSpec } from '../../commands/spec.js';
import type { ReplyError } from '../../resp/encode.js';
import type { Checker } from './checker.js';
import type { DefaultUser } from './default-user.js';
import { namesOf, questionFor, questionsForAnyKey } from './questions.js';

/** Uses of a command that are checked one by one, before Redis is asked whether the user may use it on any key. */
const CHECKED_SINGLY = 32;
/** How long that answer is relied on, and the age at which a use has it renewed. */
const GRANT_MS = 250;
const RENEW_MS = 100;
/** A refusal of it is an entry in ACL LOG, so the question is not repeated for this long. */
const LIMITED_MS = 10 * 60_000;

/** What is known of the right to one command. */
class Grant {
  allowed = 0;
  /** The questions whose answers show that the command is allowed whatever its keys. */
  questions: readonly Buffer[] = [];
  /** False when they were made from a use with no keys, and so cover only those. */
  coversKeys = false;
  /** When they were last put with success. */
  confirmedAt = Number.NEGATIVE_INFINITY;
  isAsking = false;
  limitedUntil = 0;
}

/**
 * The rights of the clients of one lane. Redis is asked about each command, except in a stream of commands that it
 * has just allowed the user for every key, and for a default user that is known to have every right.
 */
export class UserRights {
  /** Set by each use, and cleared by whoever looks for users that are gone. */
  isUsed = true;
  private readonly grants = new Map<string, Grant>();

  constructor(
    readonly checker: Checker,
    /** Undefined for the clients of any other user. */
    private readonly defaultUser: DefaultUser | undefined,
  ) {}

  /** Whether the command is known to be allowed, whatever its keys. */
  allowsAll(spec: CommandSpec): boolean {
    if (this.defaultUser?.isUnrestricted) return true;
    const grant = this.grants.get(spec.name);
    return grant?.coversKeys === true && this.holds(spec, grant);
  }

  /** Whether the command is known to be allowed. */
  allows(command: Command): boolean {
    if (this.defaultUser?.isUnrestricted) return true;
    const grant = this.grants.get(command.spec.name);
    return (
      grant !== undefined &&
      this.holds(command.spec, grant) &&
      (grant.coversKeys || namesOf(command).length === 0)
    );
  }

  /** Asks Redis. Gives its refusal, if any, and rejects with a ReplyError when no bucket answers. */
  async refusalOf(command: Command): Promise<ReplyError | undefined> {
    this.isUsed = true;
    const verdict = await this.checker.ask(command.spec, questionFor(command));
    if (verdict === 'allowed') this.noteAllowed(command);
    if (typeof verdict === 'string') return undefined;
    this.noteRefusal();
    return verdict;
  }

  /** Redis has refused this user a command, so its rights may have changed. */
  noteRefusal(): void {
    this.checker.wasRefused = true;
    this.defaultUser?.forget();
    for (const [name, { limitedUntil }] of this.grants) if (limitedUntil === 0) this.grants.delete(name);
  }

  forget(): void {
    this.grants.clear();
  }

  private holds(spec: CommandSpec, grant: Grant): boolean {
    const age = performance.now() - grant.confirmedAt;
    if (age > GRANT_MS) return false;
    if (age > RENEW_MS && !grant.isAsking) void this.confirm(spec, grant, grant.questions, grant.coversKeys);
    return true;
  }

  private noteAllowed(command: Command): void {
    const { spec } = command;
    const grant = this.grants.get(spec.name) ?? new Grant();
    this.grants.set(spec.name, grant);
    if (++grant.allowed < CHECKED_SINGLY || grant.isAsking || performance.now() < grant.limitedUntil) return;
    if (this.allows(command)) return;
    const questions = questionsForAnyKey(command);
    if (questions.length > 0) void this.confirm(spec, grant, questions, namesOf(command).length > 0);
  }

  private async confirm(
    spec: CommandSpec,
    grant: Grant,
    questions: readonly Buffer[],
    coversKeys: boolean,
  ): Promise<void> {
    const askedAt = performance.now();
    this.isUsed = true;
    grant.isAsking = true;
    const verdicts = await Promise.all(
      questions.map((question) => this.checker.ask(spec, question).catch(() => 'unknown')),
    );
    grant.isAsking = false;
    grant.questions = questions;
    grant.coversKeys = coversKeys;
    grant.confirmedAt = verdicts.every((it) => it === 'allowed') ? askedAt : Number.NEGATIVE_INFINITY;
    grant.limitedUntil = verdicts.some((it) => it instanceof Error) ? askedAt + LIMITED_MS : 0;
  }
}
