import { STATUS_CODES } from "node:http";
import { json } from "node:stream/consumers";
import { z } from "zod";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type HttpResponse, request } from "../../platform/net/request.js";
import type { BuildFilter } from "../queries/types.js";

const JSON_LIMITS = { timeoutSeconds: 30, maxBytes: 16 * 1024 * 1024 };
/** A log is read as fast as it is printed, which can be slow. */
const LOG_LIMITS = { timeoutSeconds: 3600, maxBytes: Number.MAX_SAFE_INTEGER };

const refusalSchema = z.object({ message: z.string() });

/** The server does not know what was asked for. */
export class NotFound extends UserError {}

/** Reads about one tenant from a server. A `UserError` is final; after any other error it is worth asking again. */
export class TenantClient {
  /** The server's root URL, which ends in a slash. */
  readonly site: string;
  private readonly tenantUrl: string;
  private readonly headers: Readonly<Record<string, string>>;

  /** `address` is the URL of any of the tenant's pages. The token is its password or user, else `fallbackToken`. */
  constructor(address: string, fallbackToken?: string) {
    if (!URL.canParse(address)) throw new UserError("the tenant's URL is not valid");
    const page = new URL(address);
    const [, root, tenant] = /^(.*?\/)(@[^/]+)/.exec(page.pathname) ?? [];
    if (root === undefined) throw new UserError("the URL names no tenant; it looks like https://HOST/@ID");
    this.site = page.origin + root;
    this.tenantUrl = this.site + tenant;
    const token = page.password || page.username || fallbackToken?.trim();
    if (token && /[^!-~]/.test(token)) throw new UserError("the token holds a character that no token has");
    this.headers = { Accept: "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  }

  apiUrl(path: string, { name, toolchain, targetConfig }: BuildFilter, page?: number): URL {
    const url = new URL(`${this.tenantUrl}/-/api/${path}`);
    for (const [key, value] of Object.entries({ pn: name, th: toolchain, tc: targetConfig, p: page })) {
      if (value !== undefined) url.searchParams.set(key, String(value));
    }
    return url;
  }

  /** `what` names the expected answer, for the error if it is something else. */
  async json<Answer>(url: URL, schema: z.ZodType<Answer>, what: string): Promise<Answer> {
    const answer = schema.safeParse(await json(await this.get(url, JSON_LIMITS)).catch(() => undefined));
    if (!answer.success) throw new Error(`${url.href} did not answer with ${what}`);
    return answer.data;
  }

  text(url: URL): Promise<HttpResponse["body"]> {
    return this.get(url, LOG_LIMITS);
  }

  private async get(url: URL, limits: typeof JSON_LIMITS): Promise<HttpResponse["body"]> {
    const options = { headers: this.headers, followRedirects: true, ...limits };
    const reply = await request(url, options).catch((error: unknown) => {
      throw new Error(`unable to reach ${url.origin}: ${messageOf(error)}`);
    });
    if (reply.status < 300) return reply.body;
    const body = await json(reply.body).catch(() => undefined);
    const said = refusalSchema.safeParse(body).data?.message ?? STATUS_CODES[reply.status] ?? "";
    const advice = reply.status === 401 ? " (set BREP_TOKEN)" : "";
    const message = `${url.origin} answered ${reply.status}${reply.via}: ${said.trim().slice(0, 200)}${advice}`;
    if (reply.status >= 500 || reply.status === 429) throw new Error(message);
    throw reply.status === 404 ? new NotFound(message) : new UserError(message);
  }
}
