import type { IncomingHttpHeaders } from "node:http";
import { text } from "node:stream/consumers";
import { z } from "zod";
import { problemsOf } from "../../config/schema-problems.js";
import { messageOf } from "../../platform/errors/message.js";
import { type RequestOptions, request } from "../../platform/net/request.js";
import { GiveUp, TryLater } from "../forge.js";
import type { Settings } from "./settings.js";

const LIMITS = { timeoutSeconds: 30, maxBytes: 16 * 1024 ** 2 };
const LONGEST_PAUSE_SECONDS = 3600;

/** The forge's answer that a request is wrong, or that what it names does not exist. */
export class Rejected extends GiveUp {
  constructor(
    message: string,
    readonly status: number,
  ) {
    super(message);
  }
}

/** The forge's answer that the token is not good enough. The operator can mend that, so the call is tried again. */
export class Denied extends Error {}

export const isMissing = (error: unknown): boolean => error instanceof Rejected && error.status === 404;

export function undefinedIfMissing(error: unknown): undefined {
  if (!isMissing(error)) throw error;
}

function parseJson(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}

const complaint = z.object({ message: z.unknown(), error_description: z.unknown(), error: z.unknown() }).partial();

function pauseSeconds(headers: IncomingHttpHeaders): number {
  const seconds = Number(headers["retry-after"]) || Number(headers["ratelimit-reset"]) - Date.now() / 1000 || 60;
  return Math.min(Math.max(seconds, 1), LONGEST_PAUSE_SECONDS);
}

/** A forge's REST API. Redirects are not followed, so the token cannot be led elsewhere. */
export class Api {
  /** Until this time, the rate limit is used up and nothing is sent. */
  private pausedUntil = 0;

  constructor(
    readonly settings: Settings,
    /** The API's path under the forge's root, ending in a slash. */
    private readonly prefix: string,
  ) {}

  async get<T>(path: string, schema: z.ZodType<T>, signal?: AbortSignal): Promise<T> {
    const parsed = schema.safeParse(await this.call("GET", path, undefined, signal));
    if (parsed.success) return parsed.data;
    throw new Error(`GET ${this.urlOf(path)}: unexpected reply: ${problemsOf(parsed.error)[0]}`);
  }

  async post(path: string, body: object, signal?: AbortSignal): Promise<void> {
    await this.call("POST", path, JSON.stringify(body), signal);
  }

  /** Whether anyone may clone a repository. One that is called public can still be behind the forge's own login. */
  async isOpenToAll(cloneUrl: string, signal: AbortSignal): Promise<boolean> {
    const url = `${cloneUrl}/info/refs?service=git-upload-pack`;
    const { status, headers } = await this.send(url, { headers: { "git-protocol": "version=2" }, signal });
    if (status >= 500) throw new Error(`GET ${url}: HTTP status ${status}`);
    return status === 200 && String(headers["content-type"]).startsWith("application/x-git-");
  }

  private urlOf(path: string): string {
    return this.settings.root + this.prefix + path;
  }

  private async send(url: string, options: RequestOptions) {
    if (Date.now() >= this.pausedUntil) {
      try {
        using response = await request(new URL(url), { ...LIMITS, ...options });
        if (response.status !== 429) return { ...response, text: await text(response.body) };
        this.pausedUntil = Date.now() + pauseSeconds(response.headers) * 1000;
      } catch (error) {
        throw new Error(`${options.method ?? "GET"} ${url}: ${messageOf(error)}`);
      }
    }
    throw new TryLater(`the rate limit of ${this.settings.root} is used up`, this.pausedUntil);
  }

  private async call(method: string, path: string, body: string | undefined, signal?: AbortSignal): Promise<unknown> {
    const { token } = this.settings;
    const url = this.urlOf(path);
    const headers = {
      authorization: `Bearer ${token}`,
      accept: "application/json",
      "content-type": "application/json",
    };
    const { status, via, ...reply } = await this.send(url, { method, headers, body, signal });
    const json = parseJson(reply.text);
    if (status < 300 && json !== undefined) return json;

    const { message, error_description, error } = complaint.safeParse(json).data ?? {};
    const said = reply.headers.location ? `it redirects to ${reply.headers.location}` : (message ?? error_description);
    const detail = JSON.stringify(said ?? error)?.replaceAll(token, "TOKEN") ?? "the reply is not the API's";
    const description = `${method} ${url}: HTTP status ${status}${via}: ${detail.slice(0, 300)}`;
    // A proxy may answer 404 while the forge is down, so only the forge's own JSON is taken as final.
    if (json !== undefined && [400, 404, 422].includes(status)) throw new Rejected(description, status);
    throw status === 401 || status === 403 ? new Denied(description) : new Error(description);
  }
}
