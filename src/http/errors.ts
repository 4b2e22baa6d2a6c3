import { type ErrorKind, errorKindOf } from '../metrics/error-kinds.js';
import { ReplyError } from '../resp/encode.js';

/** Thrown to answer a request with `{"error": message, "code": code}`. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export const badRequest = (message: string): HttpError => new HttpError(400, 'bad_request', message);

const STATUSES: Readonly<Record<ErrorKind, number>> = {
  auth: 401,
  permission: 403,
  wrong_type: 409,
  cross_bucket: 409,
  internal: 500,
  no_script: 502,
  protocol: 502,
  other: 502,
  outcome_unknown: 502,
  unavailable: 503,
  locator: 503,
  try_again: 503,
  out_of_memory: 507,
};

/** Converts a Redis error reply, given as a latin1 string. */
export function fromRedis(reply: string): HttpError {
  const message = Buffer.from(reply, 'latin1').toString();
  if (/^ERR (invalid (expire|cursor)|value is not an integer)/.test(reply)) return badRequest(message);
  const kind = errorKindOf(reply);
  return new HttpError(STATUSES[kind], kind, message);
}

/** Converts an expected error. Returns undefined for an internal error of the proxy. */
export function asHttpError(error: unknown, maxBodyBytes: number): HttpError | undefined {
  if (error instanceof HttpError) return error;
  if (error instanceof ReplyError) return fromRedis(error.message);
  const { statusCode = 500, message } = error as Error & { statusCode?: number };
  if (statusCode === 413)
    return new HttpError(413, 'too_large', `the body has more than ${maxBodyBytes} bytes (http-max-body)`);
  return statusCode < 500 ? new HttpError(statusCode, 'bad_request', message) : undefined;
}
