import { readdir, rm } from "node:fs/promises";
import path from "node:path";
import type { Log } from "../log/log.js";
import type { DataDirectory } from "./data-directory.js";
import type { Kind } from "./kind.js";
import { inodeOf, Note } from "./note.js";
import type { Notify } from "./notify.js";
import { settle } from "./settle.js";
import { readStoredRequest, readStoredResult } from "./stored.js";
import type { Workspace } from "./workspace.js";

export interface Recovery {
  readonly kind: Kind;
  readonly workspace: Workspace;
  readonly data: DataDirectory;
  readonly notify: Notify | undefined;
  readonly log: Log;
}

/** File systems reuse inodes, so an old note can match a newer request of the same name. That one has its own note. */
async function isInFlightElsewhere(workspace: Workspace, note: Note): Promise<boolean> {
  const notes = (await Promise.all((await workspace.all()).map(Note.list))).flat();
  return notes.some(
    ({ file, reference, inode }) => file !== note.file && reference === note.reference && inode === note.inode,
  );
}

/** Settles a request that nothing works on any more. */
export async function recoverRequest(
  { kind, workspace, data, notify, log: serverLog }: Recovery,
  note: Note,
): Promise<void> {
  await note.killHandler();
  const { reference } = note;
  const directory = data.pathOf(reference);
  if ((await inodeOf(directory)) !== note.inode || (await isInFlightElsewhere(workspace, note))) return note.remove();

  const log = serverLog.about(reference);
  const saved = await readStoredResult(directory);
  if (!saved) log.warning("its handler was interrupted");
  const message = `${kind.failed}: the handler was interrupted; send the request again`;
  const flight = { note, manifests: await readStoredRequest(directory), log, isOld: true };
  await settle(data, notify, flight, saved ?? { status: 500, message, reference });
}

async function adoptedIn(directory: string): Promise<string[]> {
  const names = (await readdir(directory)).filter((name) => name.startsWith("adopted-"));
  return names.map((name) => path.join(directory, name));
}

async function recoverWorkspace(recovery: Recovery, abandoned: string): Promise<void> {
  for (const note of await Note.list(abandoned)) await recoverRequest(recovery, note);
  // Its owner may have died while recovering another.
  for (const inner of await adoptedIn(abandoned)) await recoverWorkspace(recovery, inner);
  await rm(abandoned, { recursive: true, force: true });
}

/** Finishes what ended processes left: settles their requests in flight, and removes their staging. */
export async function recoverAbandoned(recovery: Recovery): Promise<void> {
  await recovery.workspace.renew();
  await recovery.workspace.adoptAbandoned();
  for (const abandoned of await adoptedIn(recovery.workspace.directory)) await recoverWorkspace(recovery, abandoned);
}
