import type { Command } from '../../commands/spec.js';
import { atMost } from '../../common/wait.js';
import type { Bytes, ReplyError } from '../../resp/encode.js';
import { RequestFrame } from '../../resp/request-frame.js';
import type { Permit } from '../../routing/router.js';
import type { SessionDeps } from '../interfaces.js';
import { LoginRefused } from './dry-run.js';
import type { UserRights } from './user-rights.js';

const TIMEOUT_MS = 1000;

/** The client whose rights are checked. */
export interface PermitClient {
  readonly rights: UserRights;
  readonly context: Pick<SessionDeps, 'router' | 'commands'>;
  /** Called when Redis has refused the client's login. */
  onLoginRefused(): void;
}

type Refusals = readonly (ReplyError | undefined)[];

/** Checks a client's right to one command, or to all commands of a transaction. It asks Redis at most once. */
export class CommandPermit implements Permit {
  private answers: Promise<Refusals> | undefined = undefined;
  private decision: Promise<void> | undefined = undefined;
  private isGranted = false;

  constructor(
    private readonly session: PermitClient,
    private readonly commands: readonly Command[],
  ) {}

  check(afresh = false): Promise<void> | undefined {
    if (this.isGranted) return undefined;
    if (this.decision !== undefined) return this.decision;
    const user = this.session.rights;
    if (!afresh && this.commands.every((command) => user.allows(command))) return undefined;
    this.decision = this.refusals(afresh).then((refusals) => {
      const refusal = refusals.find((it) => it !== undefined);
      if (refusal !== undefined) throw refusal;
      this.isGranted = true;
    });
    // Avoid an unhandled rejection: the caller may await the check much later.
    this.decision.catch(() => {});
    return this.decision;
  }

  /** Returns Redis's refusal of each command, if any. Rejects with a ReplyError when no bucket answers. */
  refusals(afresh = false): Promise<Refusals> {
    this.answers ??= Promise.all(this.commands.map((command) => this.refusalOf(command, afresh)));
    return this.answers;
  }

  /** Returns the same as `refusals`, or an empty list when Redis cannot be asked or does not answer in time. */
  async knownRefusals(): Promise<Refusals> {
    const { buckets } = this.session.context.router;
    let known: Refusals = [];
    if (this.answers === undefined && !buckets.some(({ available }) => available)) return known;
    const asked = this.refusals().then((refusals) => {
      known = refusals;
    });
    await atMost(TIMEOUT_MS, asked);
    return known;
  }

  private async refusalOf(command: Command, afresh: boolean): Promise<ReplyError | undefined> {
    const user = this.session.rights;
    const refusal = !afresh && user.allows(command) ? undefined : await user.refusalOf(command);
    if (refusal instanceof LoginRefused) this.session.onLoginRefused();
    return refusal;
  }
}

/** Returns the command in a frame, or undefined if it is not in the command table. */
export function commandOf({ context }: PermitClient, frame: RequestFrame): Command | undefined {
  const spec = context.commands.table.find(frame);
  return spec && { spec, frame };
}

/** Builds commands from lists of arguments, and leaves out the commands that Redis does not have. */
export function commandsOf(session: PermitClient, ...commands: readonly (readonly Bytes[])[]): Command[] {
  return commands.flatMap((args) => commandOf(session, RequestFrame.of(args)) ?? []);
}

/** Returns Redis's refusal of a command, if any. It does not wait for an outage to end. */
export async function knownRefusal(session: PermitClient, command: Command): Promise<ReplyError | undefined> {
  return (await new CommandPermit(session, [command]).knownRefusals())[0];
}
