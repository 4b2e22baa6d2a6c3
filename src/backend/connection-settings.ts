import type { Credentials } from '../common/access.js';
import { type Bytes, type Protocol, request } from '../resp/encode.js';

/** A user name and password as latin1 strings, with one character for each byte. */
export interface Login {
  readonly user: string;
  readonly password: string;
}

/** The proxy's own login, which trusted clients use. A reload renews it for their later connections. */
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

  /** Returns a fixed ID, because settings are compared by their JSON, which must not change on `renew`. */
  toJSON(): number {
    return this.id;
  }
}

/** The user, protocol and database of a connection. Only clients with equal settings share a connection. */
export interface ConnectionSettings {
  /** Undefined for a client that has not sent AUTH. */
  readonly login: Login | undefined;
  readonly protocol: Protocol;
  readonly db: number;
  /** The earlier login that selected the database. Set when the current login may not run SELECT. */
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

/** Returns the commands that give a new connection its settings and name. The first is HELLO. */
export function handshakeCommands(connectionSettings: ConnectionSettings, name: string): Buffer[] {
  if (connectionSettings.db === 0) return [hello(connectionSettings, name)];
  if (connectionSettings.selector === undefined)
    return [hello(connectionSettings, name), select(connectionSettings)];
  return [
    hello({ ...connectionSettings, ...connectionSettings.selector }, name),
    select(connectionSettings),
    hello(connectionSettings),
  ];
}

/** Returns the commands that change a connection's settings. They cannot remove a login. */
export function transitionCommands(from: ConnectionSettings, to: ConnectionSettings): Buffer[] {
  const newLogin = JSON.stringify(from.login) !== JSON.stringify(to.login);
  const requests = from.db === to.db ? [] : [select(to)];
  if (newLogin || from.protocol !== to.protocol)
    requests.unshift(hello({ ...to, login: newLogin ? to.login : undefined }));
  return requests;
}
