import { messageOf } from "../platform/errors/message.js";
import { TryLater } from "./forge.js";
import { type Run, updateRun } from "./run.js";
import type { ForgeDatabase } from "./tables.js";

// Loading and publishing each fetch the commit and make a request of it. This file says when that is tried again.

/** With the growing pauses between them, the tries span half a minute. */
const MAX_REQUESTS = 6;

/** Matches the messages of a git or LFS server that is down or overloaded, but not of one that refuses. */
const IS_PASSING =
  /cannot (reach|resolve)|unable to access(?!.*returned error: 4(?!29))|RPC failed(?!; HTTP 4(?!29))|early EOF|HTTP status (429|5)/;

export const isPassingFailure = (error: unknown): boolean => IS_PASSING.test(messageOf(error));

/** Counts a try before it starts, so that a commit which crashes the server is not tried for ever. */
export async function countRequest(database: ForgeDatabase, run: Run): Promise<{ isLast: boolean; isOver: boolean }> {
  const requests = run.requests + 1;
  await updateRun(database, run, { requests });
  return { isLast: requests >= MAX_REQUESTS, isOver: requests > MAX_REQUESTS };
}

/** A request that a crash cut off keeps its name until the inbox has recovered it. */
export const awaitRecovery = (): TryLater => new TryLater("an interrupted request is still there", Date.now() + 2000);

/** The commit's author can read the reason, so it leaves out the details of an error inside the server. */
export const INTERNAL_FAILURE = "the server failed to handle the commit; its log has the details";
