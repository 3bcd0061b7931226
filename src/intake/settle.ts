import { access } from "node:fs/promises";
import { hasCode, isOutOfSpace, messageOf } from "../errors/inspect.js";
import type { DataDirectory } from "./data-directory.js";
import type { Caller, HandlerResult } from "./handler.js";
import { inodeOf, type Note } from "./note.js";
import type { Notify } from "./notify.js";
import type { RequestManifests } from "./stored.js";

/** A request between its rename and its reply. */
export interface Flight extends Caller {
  readonly note: Note;
  readonly manifests: RequestManifests;
  /** Set for a request that was acknowledged or set aside before, which a full disk must not cost. */
  readonly isOld?: boolean;
  /** Set if the directory holds its result already, so that whoever watches may take it at any moment. */
  readonly hasResult?: boolean;
}

/** Resolves to whether the directory is still there. */
async function saveResult(data: DataDirectory, { note, log, isOld }: Flight, result: HandlerResult): Promise<boolean> {
  try {
    await data.saveResult(note.reference, result);
    return true;
  } catch (error) {
    await access(note.file);
    if (hasCode(error, "ENOENT")) return false;
    if (result.status >= 500 && !isOutOfSpace(error)) {
      // Left in place, it would make a duplicate of every further attempt.
      log.error(`unable to save the result: ${messageOf(error)}`);
      return true;
    }
    if (isOutOfSpace(error) && !isOld) {
      await data.remove(note.reference);
      await note.remove();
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
  flight: Flight,
  result: HandlerResult,
): Promise<void> {
  const { note, manifests, log, hasResult } = flight;
  const { reference } = note;
  // The note is gone if we stalled for so long that another server took the request over.
  await access(note.file);
  let isInPlace = (await inodeOf(data.pathOf(reference))) === note.inode;
  const isFailure = result.status >= 500;
  const isKept = isFailure || (result.status < 400 && !result.remove);

  if (isInPlace && isKept && !hasResult) isInPlace = await saveResult(data, flight, result);
  await notify?.(reference, manifests, result, log);

  if (!isInPlace) await data.flush();
  else if (!isKept) await data.remove(reference);
  else if (isFailure) log.warning(`set aside as ${data.pathOf(await data.setAside(reference))}`);
  await note.remove();
}
