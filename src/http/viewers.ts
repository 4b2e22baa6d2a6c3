/** Decides who may see what on the status page, by asking Redis about the user that the request names. */

import { createHmac, randomBytes } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { LRUCache } from 'lru-cache';
import { atMost } from '../common/wait.js';
import { requirePermission } from '../handlers/local/permission.js';
import { ReplyError } from '../resp/encode.js';
import { anyServer } from '../routing/choose.js';
import type { HttpAuth } from './auth.js';
import { asHttpError } from './errors.js';
import type { HttpSession } from './session.js';

const TIMEOUT_MS = 700;
const VIEWER_TTL_MS = 60 * 60_000;

/** Rejects unless the user may read the key, given as a latin1 string. The range is empty, so no data is read. */
export const requireReadable = ({ session }: HttpSession, key: string): Promise<void> =>
  requirePermission(session, 'GETRANGE', key, '1', '0');

/** Rejects unless the user may run INFO, which reveals what the page does: servers, sizes and rates. */
export async function requireViewer(httpSession: HttpSession): Promise<void> {
  const { router, fallback } = httpSession.session.context;
  // While no server is available, the fallback checks the user's permissions and answers INFO.
  if (fallback !== undefined && !anyServer(router).available) await httpSession.run('INFO', 'cluster');
  else await requirePermission(httpSession.session, 'INFO', 'cluster');
}

async function isAllowed(check: Promise<void>): Promise<boolean> {
  try {
    await check;
    return true;
  } catch (error) {
    if (error instanceof ReplyError) return false;
    throw error;
  }
}

/** Returns the key names that the user may read, or null if the user may not list keys. */
async function visibleTo(httpSession: HttpSession, names: readonly string[]): Promise<Set<string> | null> {
  const keys = [...new Set(names)];
  if (keys.length === 0) return new Set();
  if (!(await isAllowed(requirePermission(httpSession.session, 'SCAN', '0', 'COUNT', '1')))) return null;
  const readable = await Promise.all(keys.map((name) => isAllowed(requireReadable(httpSession, name))));
  return new Set(keys.filter((_, i) => readable[i]));
}

/** Authorizes requests for the status page, and remembers its viewers for use during an outage. */
export class Viewers {
  /**
   * Hashes of the credentials that Redis has accepted. While no server can be asked, these viewers still see
   * the page, without key names.
   */
  private readonly known = new LRUCache<string, true>({ max: 1000, ttl: VIEWER_TTL_MS });
  private readonly secret = randomBytes(32);

  constructor(private readonly httpAuth: HttpAuth) {}

  /**
   * Throws unless the request may see the page. Returns the subset of `names` that the request may see, or
   * null if it may see no key names.
   */
  async admit(request: FastifyRequest, names: () => Promise<readonly string[]>): Promise<Set<string> | null> {
    const { authorization = '' } = request.headers;
    const viewer = createHmac('sha256', this.secret).update(authorization).digest('base64');
    const isKnown = this.known.has(viewer);
    if (isKnown && !anyServer(this.httpAuth.context.router).available) return null;

    const checked = this.httpAuth
      .serve(request, async (httpSession) => {
        await requireViewer(httpSession);
        this.known.set(viewer, true);
        return visibleTo(httpSession, await names());
      })
      .catch((error: unknown) => {
        const status = asHttpError(error, 0)?.status;
        if (status === 401 || status === 403) this.known.delete(viewer);
        else if (status === 503 && isKnown) return null;
        throw error;
      });
    return isKnown ? atMost(TIMEOUT_MS, checked).then((inTime) => (inTime ? checked : null)) : checked;
  }
}
