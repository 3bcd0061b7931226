import { buffer } from "node:stream/consumers";
import { request as octokit } from "@octokit/request";
import { RequestError } from "@octokit/request-error";
import { messageOf } from "../../platform/errors/message.js";
import { request } from "../../platform/net/request.js";

export const TIMEOUT_SECONDS = 30;
/** The largest reply is a commit's list of files, which GitHub cuts off at 7 MB. */
const MAX_REPLY_BYTES = 16 * 1024 * 1024;

export type Api = typeof octokit;
export type ReplyHeaders = Readonly<Record<string, string | number | undefined>>;

/** Wraps each call of the API. `send` makes the call with a token. */
export type Authorizer = <Reply extends { headers: ReplyHeaders }>(
  send: (token: string) => Promise<Reply>,
) => Promise<Reply>;

/** A failed call. It has no `status` if GitHub did not answer. Unlike Octokit's errors, it does not hold the request. */
export class ApiError extends Error {
  override readonly name = "ApiError";

  constructor(
    message: string,
    readonly status?: number,
    readonly headers: ReplyHeaders = {},
  ) {
    super(message);
  }
}

export const hasStatus = (error: unknown, ...statuses: number[]): error is ApiError =>
  error instanceof ApiError && statuses.includes(error.status ?? 0);

/** For `catch`: turns a 404 into `undefined`. */
export function ifMissing(error: unknown): undefined {
  if (!hasStatus(error, 404)) throw error;
}

interface FetchInit {
  readonly method: string;
  readonly headers: Record<string, string>;
  readonly body?: string;
  readonly signal?: AbortSignal;
}

/** Octokit's `fetch`, on our own client so that proxies and limits apply. A renamed repository answers with redirects. */
async function fetchJson(url: string, init: FetchInit): Promise<Response> {
  const limits = { maxBytes: MAX_REPLY_BYTES, timeoutSeconds: TIMEOUT_SECONDS };
  using response = await request(new URL(url), { ...init, ...limits, followRedirects: true });
  const { status, via } = response;
  const headers = new Headers(Object.entries(response.headers).map(([name, value]) => [name, String(value)]));
  const body = await buffer(response.body);
  if (headers.get("content-type")?.startsWith("application/json")) return new Response(body, { status, headers });
  // A proxy's error page or a login form is not worth quoting, and must not pass for a result.
  const message = `the reply${via} is not JSON`;
  if (status < 400) throw new Error(message);
  headers.set("content-type", "text/plain");
  return new Response(message, { status, headers });
}

/** Makes a client of GitHub's REST API, whose calls throw `ApiError`. */
export function connect(baseUrl: string, authorize: Authorizer, signal?: AbortSignal): Api {
  const hook = (call: Api, options: ReturnType<Api["endpoint"]["merge"]>) =>
    authorize(async (token) => {
      const route = `${options.method} ${options.url}`;
      try {
        return await call(route, { ...options, headers: { ...options.headers, authorization: `Bearer ${token}` } });
      } catch (error) {
        signal?.throwIfAborted();
        const reply = error instanceof RequestError ? error.response : undefined;
        const what = `${options.method} ${call.endpoint(route, options).url}`;
        if (!reply) throw new ApiError(`${what} failed: ${messageOf(error)}`);
        throw new ApiError(`${what} got status ${reply.status}: ${messageOf(error)}`, reply.status, reply.headers);
      }
    });
  return octokit.defaults({
    baseUrl,
    headers: { "user-agent": "brep-ts" },
    request: { fetch: fetchJson, hook, ...(signal && { signal }) },
  });
}
