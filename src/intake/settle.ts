import { access } from "node:fs/promises";
import { hasCode, isOutOfSpace } from "../fsops/system-error.js";
import { messageOf } from "../platform/errors/message.js";
import type { DataDirectory } from "./data-directory.js";
import type { HandlerResult, RequestCaller } from "./handler.js";
import type { Notify } from "./notify.js";
import { inodeOf, type RecoveryRecord } from "./recovery-record.js";
import type { RequestManifests } from "./stored.js";

/** A request that has been renamed into the data directory and is not settled yet. */
export interface CommittedRequest extends RequestCaller {
  readonly record: RecoveryRecord;
  readonly manifests: RequestManifests;
  /**
   * A full disk normally removes a new request, whose client is told to send it again. This is set for a retried or
   * recovered request, which must be kept because no client will resend it.
   */
  readonly keepOnFullDisk?: boolean;
  /**
   * Set if the directory already has its result. It must not be written to then, because a program that watches the
   * data directory may take it away at any moment.
   */
  readonly hasResult?: boolean;
}

/** Saves the result in the request's directory. Resolves to `false` if the directory has gone. */
async function saveResult(
  data: DataDirectory,
  { record, log, keepOnFullDisk }: CommittedRequest,
  result: HandlerResult,
): Promise<boolean> {
  try {
    await data.saveResult(record.reference, result);
    return true;
  } catch (error) {
    await access(record.file);
    if (hasCode(error, "ENOENT")) return false;
    if (result.status >= 500 && !isOutOfSpace(error)) {
      // The failed request must still be set aside, or every later attempt would be refused as a duplicate.
      log.error(`unable to save the result: ${messageOf(error)}`);
      return true;
    }
    if (isOutOfSpace(error) && !keepOnFullDisk) {
      await data.remove(record.reference);
      await record.remove();
    }
    throw error;
  }
}

/**
 * Finishes a request according to its result: a success is kept unless the handler asks otherwise, a 4xx is removed,
 * and a 5xx is set aside as `.fail`. The recovery record goes last, so recovery can repeat the steps after a crash.
 */
export async function settle(
  data: DataDirectory,
  notify: Notify | undefined,
  committed: CommittedRequest,
  result: HandlerResult,
): Promise<void> {
  const { record, manifests, log, hasResult } = committed;
  const { reference } = record;
  // This throws if the record has gone, which means that this process stalled and another took the request over.
  await access(record.file);
  let isInPlace = (await inodeOf(data.pathOf(reference))) === record.inode;
  const isFailure = result.status >= 500;
  const isKept = isFailure || (result.status < 400 && !result.remove);

  if (isInPlace && isKept && !hasResult) isInPlace = await saveResult(data, committed, result);
  await notify?.(reference, manifests, result, log);

  if (!isInPlace) await data.flush();
  else if (!isKept) await data.remove(reference);
  else if (isFailure) log.warning(`set aside as ${data.pathOf(await data.setAside(reference))}`);
  await record.remove();
}
