import { STATUS_CODES } from "node:http";
import { json } from "node:stream/consumers";
import { z } from "zod";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { request } from "../../platform/net/request.js";
import type { BuildFilter } from "../queries/types.js";
import type { ProgressSource } from "./verdict.js";

const LIMITS = { timeoutSeconds: 30, maxBytes: 16 * 1024 * 1024 };

const refusalSchema = z.object({ message: z.string() });
const count = z.number();
const statusSchema = z.object({
  counts: z.object({
    queued: count,
    building: count,
    success: count,
    warning: count,
    error: count,
    abort: count,
    abnormal: count,
    canceled: count,
  }),
  notes: z.array(z.string()),
});

/** Makes the URL of the status API from the URL of any of the tenant's pages. */
function statusUrl(page: URL, { name, toolchain, targetConfig }: BuildFilter): URL {
  const tenantPath = /^.*?\/@[^/]+/.exec(page.pathname)?.[0];
  if (tenantPath === undefined) throw new UserError("the URL names no tenant; it looks like https://HOST/@ID");
  const url = new URL(`${page.origin}${tenantPath}/-/api/status`);
  for (const [key, value] of Object.entries({ pn: name, th: toolchain, tc: targetConfig })) {
    if (value !== undefined) url.searchParams.set(key, value);
  }
  return url;
}

/** Asks a server's JSON API. The token is the URL's password or user, else `fallbackToken`. */
export function progressOverHttp(address: string, filter: BuildFilter, fallbackToken?: string): ProgressSource {
  if (!URL.canParse(address)) throw new UserError("the tenant's URL is not valid");
  const page = new URL(address);
  const url = statusUrl(page, filter);
  const token = page.password || page.username || fallbackToken?.trim();
  if (token && /[^!-~]/.test(token)) throw new UserError("the token holds a character that no token has");
  const headers = { Accept: "application/json", ...(token && { Authorization: `Bearer ${token}` }) };

  return async () => {
    const reply = await request(url, { headers, followRedirects: true, ...LIMITS }).catch((error: unknown) => {
      throw new Error(`unable to reach ${url.origin}: ${messageOf(error)}`);
    });
    const body = await json(reply.body).catch(() => undefined);
    if (reply.status >= 300) {
      const said = refusalSchema.safeParse(body).data?.message ?? STATUS_CODES[reply.status] ?? "";
      const advice = reply.status === 401 ? " (set BREP_TOKEN)" : "";
      const message = `${url.origin} answered ${reply.status}${reply.via}: ${said.trim().slice(0, 200)}${advice}`;
      throw reply.status >= 500 || reply.status === 429 ? new Error(message) : new UserError(message);
    }
    const status = statusSchema.safeParse(body);
    if (!status.success) throw new Error(`${url.href} did not answer with the status of builds`);
    return status.data;
  };
}
