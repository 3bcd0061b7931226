import { readdir, rm } from "node:fs/promises";
import path from "node:path";
import { flushPath } from "../fsops/durable.js";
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

/** Runs the steps in turn and throws the first failure only at the end, so that one stuck request holds up no other. */
export async function tryEach(steps: readonly (() => Promise<void>)[]): Promise<void> {
  const failures: unknown[] = [];
  for (const step of steps) await step().catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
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
  if (saved) await flushPath(directory);
  else log.warning("its handler was interrupted");
  const message = `${kind.failed}: the handler was interrupted; send the request again`;
  const flight = {
    note,
    manifests: await readStoredRequest(directory),
    log,
    isOld: true,
    hasResult: saved !== undefined,
  };
  await settle(data, notify, flight, saved ?? { status: 500, message, reference });
}

async function recoverAdopted(recovery: Recovery, directory: string): Promise<void> {
  const names = (await readdir(directory)).filter((name) => name.startsWith("adopted-"));
  await tryEach(names.map((name) => () => recoverWorkspace(recovery, path.join(directory, name))));
}

async function recoverWorkspace(recovery: Recovery, abandoned: string): Promise<void> {
  const requests = (await Note.list(abandoned)).map((note) => () => recoverRequest(recovery, note));
  // Its owner may have died while recovering another.
  await tryEach([...requests, () => recoverAdopted(recovery, abandoned)]);
  await rm(abandoned, { recursive: true, force: true });
}

/** Finishes what ended processes left: settles their requests in flight, and removes their staging. */
export async function recoverAbandoned(recovery: Recovery): Promise<void> {
  const { workspace } = recovery;
  // Each goes on if the one before fails: on a full disk, adopting is what makes room for a workspace.
  await tryEach([
    () => workspace.renew(),
    () => workspace.adoptAbandoned(),
    () => recoverAdopted(recovery, workspace.directory),
  ]);
}
