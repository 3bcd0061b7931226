import { createHash, timingSafeEqual } from "node:crypto";
import { z } from "zod";
import { problemsOf } from "../../config/schema-problems.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Delivery, ForgeRepository, Webhook } from "../forge.js";
import { cloneUrl, type Settings } from "./settings.js";

/** These names become parts of URLs, in which `.` and `..` would lead to another place. */
const hasPlainParts = (name: string): boolean => !/(^|\/)\.{0,2}(\/|$)|[\p{Cc}\p{Cs}]/u.test(name);

export const slashedName = z.string().max(1000).refine(hasPlainParts, "is not a valid name");
export const positiveId = z.int().positive();
export const commitId = z.string().regex(/^([0-9a-f]{40}|[0-9a-f]{64})$/, "is not a commit id");

/** A push that deletes a branch or a tag has only zeros as its new commit. */
export const unlessZero = (commit: string): string | undefined => (/^0+$/.test(commit) ? undefined : commit);

export const isBranchOrTag = (ref: string): boolean => /^refs\/(heads|tags)\//.test(ref);

export const IGNORED: Delivery<null> = { events: [], reply: "this event starts no build" };

export function headerOf({ headers }: Webhook, ...names: string[]): string | undefined {
  return names.map((name) => headers[name]).find((value) => typeof value === "string");
}

/** Compares in constant time. Hashing both texts first hides the expected one's length too. */
export function isSame(given: string, expected: string): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(given), digest(expected));
}

export function requireJsonPost(webhook: Webhook): void {
  if (webhook.method !== "POST") throw new Refusal(405, "a webhook must use the method POST");
  if (!/^application\/json\b/i.test(headerOf(webhook, "content-type") ?? "")) {
    throw new Refusal(415, "a webhook must have the content type application/json");
  }
}

export function parsePayload<T>(body: Buffer, schema: z.ZodType<T>): T {
  let json: unknown;
  try {
    json = JSON.parse(body.toString());
  } catch {
    throw new Refusal(400, "the payload is not JSON");
  }
  const parsed = schema.safeParse(json);
  if (!parsed.success) throw new Refusal(400, `invalid payload: ${problemsOf(parsed.error)[0]}`);
  return parsed.data;
}

export function repositoryOf(settings: Settings, { query }: Webhook, id: number, path: string): ForgeRepository<null> {
  const warning = query.find(({ name }) => name === "warning") ?? { value: "success" };
  if (warning.value !== "success" && warning.value !== "failure") {
    throw new Refusal(400, "the parameter 'warning' must be 'success' or 'failure'");
  }
  return { id: String(id), url: cloneUrl(settings, path), warningsFail: warning.value === "failure", data: null };
}
