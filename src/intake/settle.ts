import { access } from "node:fs/promises";
import { isOutOfSpace } from "../errors/inspect.js";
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
}

/**
 * Keeps, removes or sets aside a request by its result, and ends its flight. The steps come in an order that lets
 * recovery repeat them from any point.
 */
export async function settle(
  data: DataDirectory,
  notify: Notify | undefined,
  { note, manifests, log, isOld }: Flight,
  result: HandlerResult,
): Promise<void> {
  const { reference } = note;
  // The note is gone if we stalled for so long that another server took the request over.
  await access(note.file);
  const isInPlace = (await inodeOf(data.pathOf(reference))) === note.inode;
  const isFailure = result.status >= 500;
  const isKept = isInPlace && (isFailure || (result.status < 400 && !result.remove));

  try {
    if (isKept) await data.saveResult(reference, result);
  } catch (error) {
    if (isOld || !isOutOfSpace(error)) throw error;
    await data.remove(reference);
    await note.remove();
    throw error;
  }
  await notify?.(reference, manifests, result, log);

  if (!isInPlace) await data.flush();
  else if (!isKept) await data.remove(reference);
  else if (isFailure) log.warning(`set aside as ${data.pathOf(await data.setAside(reference))}`);
  await note.remove();
}
