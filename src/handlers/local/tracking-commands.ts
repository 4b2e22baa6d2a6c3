/** CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO. */

import { NOT_AN_INTEGER, SYNTAX_ERROR } from '../../commands/errors.js';
import { parseInteger } from '../../resp/bytes.js';
import { array, bulk, integer, map, nil, OK, ReplyError, set } from '../../resp/encode.js';
import { elementsOf, isNil } from '../../resp/frames.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import { TRACKING_OFF, Tracking, type TrackingSettings } from '../../session/state/tracking.js';
import type { Handler, ProxySession } from '../context.js';
import { requirePermission } from './permission.js';

async function redirectTarget({ context }: ProxySession, text: string, earlier: number): Promise<number> {
  if (earlier !== 0) throw new ReplyError('ERR A client can only redirect to a single other client');
  const id = parseInteger(text);
  if (id === undefined) throw new ReplyError(NOT_AN_INTEGER);
  if (!context.sessions.has(id) && !(await context.otherWorkers?.hasClient(id)))
    throw new ReplyError('ERR The client ID you want redirect to does not exist');
  return id;
}

async function parseSettings(session: ProxySession, frame: RequestFrame): Promise<TrackingSettings> {
  const switches = new Set<string>();
  const prefixes: string[] = [];
  let redirect = 0;
  for (let i = 3; i < frame.count; i++) {
    const option = frame.word(i);
    const hasValue = i + 1 < frame.count;
    if (option === 'redirect' && hasValue)
      redirect = await redirectTarget(session, frame.text(++i), redirect);
    else if (option === 'prefix' && hasValue) prefixes.push(frame.text(++i));
    else if (/^(bcast|optin|optout|noloop)$/.test(option)) switches.add(option);
    else throw new ReplyError(SYNTAX_ERROR);
  }
  return {
    redirect,
    prefixes,
    broadcast: switches.has('bcast'),
    optIn: switches.has('optin'),
    optOut: switches.has('optout'),
    noLoop: switches.has('noloop'),
  };
}

/** Gives an invalidation to the client that a tracking client has named in REDIRECT. */
export function deliverRedirected(target: ProxySession, frame: Buffer): void {
  if (target.protocol === 3) {
    target.transport.push(frame);
  } else if (target.subscriptions !== undefined) {
    const keys = elementsOf(frame)[1] as Buffer;
    target.transport.push(
      array([bulk('message'), bulk('__redis__:invalidate'), isNil(keys) ? nil(2) : keys]),
    );
  }
}

function createTracking(session: ProxySession): Tracking {
  const { sessions, otherWorkers } = session.context;
  return new Tracking(session, session.context, {
    deliverTo(id, frame) {
      const target = sessions.get(id);
      if (target === undefined) return otherWorkers?.invalidate(id, frame) ?? false;
      deliverRedirected(target, frame);
      return true;
    },
    onEnd() {
      session.tracking = undefined;
      session.useDefaultConnections();
    },
  });
}

export const tracking: Handler = async (session, { frame }) => {
  const settings = await parseSettings(session, frame);
  if (frame.word(2) === 'off') {
    // The tracked connections are about to close, so a WATCH on them can no longer detect changes.
    session.watch?.unwatchUnless((backend) => !session.tracking?.owns(backend));
    session.tracking?.end();
    return OK;
  }
  if (frame.word(2) !== 'on') throw new ReplyError(SYNTAX_ERROR);

  const state = session.tracking ?? createTracking(session);
  try {
    await state.turnOn(settings);
  } catch (problem) {
    if (session.tracking === undefined) state.end();
    throw problem;
  }
  session.tracking = state;
  session.useDefaultConnections();
  // A transaction on the connection that holds the WATCH would read keys without tracking them.
  session.watch?.unwatchUnless((backend) => state.owns(backend));
  return OK;
};

export const caching: Handler = (session, { frame }) => {
  const state = session.tracking;
  const answer = frame.word(2);
  if (state === undefined) {
    throw new ReplyError(
      'ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled',
    );
  }
  if (answer !== 'yes' && answer !== 'no') throw new ReplyError(SYNTAX_ERROR);
  if (!(answer === 'yes' ? state.settings.optIn : state.settings.optOut)) {
    const mode = answer === 'yes' ? 'OPTIN' : 'OPTOUT';
    throw new ReplyError(
      `ERR CLIENT CACHING ${answer.toUpperCase()} is only valid when tracking is enabled in ${mode} mode.`,
    );
  }
  state.caching = answer;
  return OK;
};

export const getRedirect: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'GETREDIR');
  return integer((session.tracking?.settings ?? TRACKING_OFF).redirect);
};

export const trackingInfo: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'TRACKINGINFO');
  const { tracking: state, protocol } = session;
  const settings = state?.settings ?? TRACKING_OFF;
  const flags = {
    [state === undefined ? 'off' : 'on']: true,
    bcast: settings.broadcast,
    optin: settings.optIn,
    'caching-yes': state?.caching === 'yes',
    optout: settings.optOut,
    'caching-no': state?.caching === 'no',
    noloop: settings.noLoop,
    broken_redirect: state?.redirectBroken,
  };
  return map(protocol, {
    flags: set(
      protocol,
      Object.entries(flags).flatMap(([flag, on]) => (on ? [bulk(flag)] : [])),
    ),
    redirect: integer(settings.redirect),
    prefixes: array(settings.prefixes.map(bulk)),
  });
};
