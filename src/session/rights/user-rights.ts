import { performance } from 'node:perf_hooks';
import type { Command, CommandSpec } from '../../commands/spec.js';
import type { ReplyError } from '../../resp/encode.js';
import type { DefaultUser } from './default-user.js';
import { keyOrChannelIndexes, questionFor, questionsForAnyKey } from './questions.js';
import type { RightsChecker } from './rights-checker.js';

/** After this many allowed uses of a command, Redis is asked whether the user may run it on any key. */
const MIN_USES_FOR_GRANT = 32;
/** A grant is valid for GRANT_MS. Using a grant that is older than RENEW_MS renews it. */
const GRANT_MS = 250;
const RENEW_MS = 100;
/**
 * After Redis refuses a command for arbitrary keys, that is not asked again for this long. Each refusal adds
 * an entry to ACL LOG.
 */
const LIMITED_MS = 10 * 60_000;

/** What is known about a user's right to run one command on any key. */
class Grant {
  allowed = 0;
  /** The questions whose answers show that the command is allowed whatever its keys. */
  questions: readonly Buffer[] = [];
  /** False when the questions were built from a command without keys, and so cover only such commands. */
  coversKeys = false;
  /** When the questions that Redis last allowed were sent. */
  confirmedAt = Number.NEGATIVE_INFINITY;
  isAsking = false;
  limitedUntil = 0;
}

/**
 * The rights of the user of one shared connection set. Redis is asked about each command, with two exceptions: a
 * frequent command that Redis has just allowed for every key, and a default user that is known to have every right.
 */
export class UserRights {
  /** Set by each check, and cleared by `Rights.sweep`, which drops idle users. */
  isUsed = true;
  private readonly grants = new Map<string, Grant>();

  constructor(
    readonly checker: RightsChecker,
    /** Undefined unless this user is Redis's default user. */
    private readonly defaultUser: DefaultUser | undefined,
  ) {}

  /** Returns whether the command is known to be allowed, whatever its keys. */
  allowsAll(spec: CommandSpec): boolean {
    if (this.defaultUser?.isUnrestricted) return true;
    const grant = this.grants.get(spec.name);
    return grant?.coversKeys === true && this.isValid(spec, grant);
  }

  /** Returns whether the command is known to be allowed. */
  allows(command: Command): boolean {
    if (this.defaultUser?.isUnrestricted) return true;
    const grant = this.grants.get(command.spec.name);
    return (
      grant !== undefined &&
      this.isValid(command.spec, grant) &&
      (grant.coversKeys || keyOrChannelIndexes(command).length === 0)
    );
  }

  /** Asks Redis, and returns its refusal, if any. Rejects with a ReplyError when no bucket answers. */
  async refusalOf(command: Command): Promise<ReplyError | undefined> {
    this.isUsed = true;
    const verdict = await this.checker.ask(command.spec, questionFor(command));
    if (verdict === 'allowed') this.noteAllowed(command);
    if (typeof verdict === 'string') return undefined;
    this.noteRefusal();
    return verdict;
  }

  /** Discards the grants after Redis has refused this user a command, since its rights may have changed. */
  noteRefusal(): void {
    this.checker.wasRefused = true;
    this.defaultUser?.forget();
    for (const [name, { limitedUntil }] of this.grants) if (limitedUntil === 0) this.grants.delete(name);
  }

  forget(): void {
    this.grants.clear();
  }

  private isValid(spec: CommandSpec, grant: Grant): boolean {
    const age = performance.now() - grant.confirmedAt;
    if (age > GRANT_MS) return false;
    if (age > RENEW_MS && !grant.isAsking) void this.confirm(spec, grant, grant.questions, grant.coversKeys);
    return true;
  }

  private noteAllowed(command: Command): void {
    const { spec } = command;
    const grant = this.grants.get(spec.name) ?? new Grant();
    this.grants.set(spec.name, grant);
    if (++grant.allowed < MIN_USES_FOR_GRANT || grant.isAsking || performance.now() < grant.limitedUntil)
      return;
    if (this.allows(command)) return;
    const questions = questionsForAnyKey(command);
    if (questions.length > 0)
      void this.confirm(spec, grant, questions, keyOrChannelIndexes(command).length > 0);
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
