import { access } from "node:fs/promises";
import { hasCode, isOutOfSpace, messageOf } from "../errors/inspect.js";
import type { DataDirectory } from "./data-directory.js";
import type { HandlerResult, RequestCaller } from "./handler.js";
import type { Notify } from "./notify.js";
import { inodeOf, type RecoveryRecord } from "./recovery-record.js";
import type { RequestManifests } from "./stored.js";

/** A request between its rename and its reply. */
export interface CommittedRequest extends RequestCaller {
  readonly record: RecoveryRecord;
  readonly manifests: RequestManifests;
  /** Set for a request that was acknowledged or set aside before, which a full disk must not cost. */
  readonly keepOnFullDisk?: boolean;
  /** Set if the directory holds its result already, so that whoever watches may take it at any moment. */
  readonly hasResult?: boolean;
}

/** Resolves to whether the directory is still there. */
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
      // Left in place, it would make a duplicate of every further attempt.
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
 * Keeps, removes or sets aside a request by its result, and ends its flight. The steps come in an order that lets
 * recovery repeat them from any point.
 */
export async function settle(
  data: DataDirectory,
  notify: Notify | undefined,
  committed: CommittedRequest,
  result: HandlerResult,
): Promise<void> {
  const { record, manifests, log, hasResult } = committed;
  const { reference } = record;
  // The note is gone if we stalled for so long that another server took the request over.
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
