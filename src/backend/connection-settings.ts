import type { Credentials } from '../common/access.js';
import { type Bytes, type Protocol, request } from '../resp/encode.js';

/** A user name and password, one character for each byte. */
export interface Login {
  readonly user: string;
  readonly password: string;
}

/** The proxy's own login, lent to trusted clients. A reload renews it for their next backend connection. */
export class LentLogin implements Login {
  user: string;
  password: string;

  constructor(
    private readonly id: number,
    login: Login,
  ) {
    this.user = login.user;
    this.password = login.password;
  }

  renew({ user, password }: Login): void {
    this.user = user;
    this.password = password;
  }

  /** Profiles are told apart by their JSON, which must stay the same when the login is renewed. */
  toJSON(): number {
    return this.id;
  }
}

/** The state of a backend connection that clients can tell. Clients share one only when theirs is the same. */
export interface ConnectionSettings {
  /** Undefined for a client that has not sent AUTH. */
  readonly login: Login | undefined;
  readonly protocol: Protocol;
  readonly db: number;
  /** Set when the database was selected by an earlier login, and this one may not do that. */
  readonly selector?: { readonly login: Login | undefined } | undefined;
}

export function loginOf(credentials: Credentials | undefined): Login | undefined {
  const bytes = (text: string): string => Buffer.from(text).toString('latin1');
  return (
    credentials && { user: bytes(credentials.username ?? 'default'), password: bytes(credentials.password) }
  );
}

export function settingsKey({ login, protocol, db, selector }: ConnectionSettings): string {
  return JSON.stringify([protocol, db, login, selector]);
}

export function hello({ login, protocol }: ConnectionSettings, name?: string): Buffer {
  const args: Bytes[] = ['HELLO', String(protocol)];
  if (login !== undefined) args.push('AUTH', login.user, login.password);
  if (name !== undefined) args.push('SETNAME', name);
  return request(args);
}

const select = ({ db }: ConnectionSettings): Buffer => request(['SELECT', String(db)]);

/** The commands that give a new connection its profile and name. The first is HELLO. */
export function opening(connectionSettings: ConnectionSettings, name: string): Buffer[] {
  if (connectionSettings.db === 0) return [hello(connectionSettings, name)];
  if (connectionSettings.selector === undefined)
    return [hello(connectionSettings, name), select(connectionSettings)];
  return [
    hello({ ...connectionSettings, ...connectionSettings.selector }, name),
    select(connectionSettings),
    hello(connectionSettings),
  ];
}

/** The commands that take a connection from one profile to another. No command takes a login away. */
export function transition(from: ConnectionSettings, to: ConnectionSettings): Buffer[] {
  const newLogin = JSON.stringify(from.login) !== JSON.stringify(to.login);
  const requests = from.db === to.db ? [] : [select(to)];
  if (newLogin || from.protocol !== to.protocol)
    requests.unshift(hello({ ...to, login: newLogin ? to.login : undefined }));
  return requests;
}
