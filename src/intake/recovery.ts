import { readdir, rm } from "node:fs/promises";
import path from "node:path";
import { flushPath } from "../fsops/durable.js";
import type { Log } from "../platform/log/log.js";
import type { DataDirectory } from "./data-directory.js";
import type { RequestKind } from "./kind.js";
import type { Notify } from "./notify.js";
import { inodeOf, RecoveryRecord } from "./recovery-record.js";
import { settle } from "./settle.js";
import type { StagingArea } from "./staging-area.js";
import { readStoredRequest, readStoredResult } from "./stored.js";

export interface RecoveryContext {
  readonly kind: RequestKind;
  readonly staging: StagingArea;
  readonly data: DataDirectory;
  readonly notify: Notify | undefined;
  readonly log: Log;
}

/**
 * Runs all the steps in order, even if some fail, and then throws the first failure. A request that cannot be recovered
 * thus does not block the others.
 */
export async function tryEach(steps: readonly (() => Promise<void>)[]): Promise<void> {
  const failures: unknown[] = [];
  for (const step of steps) await step().catch((error) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}

/**
 * Whether another record names the same reference and inode. File systems reuse inodes, so a stale record can match a
 * newer request that is still being handled, and which recovery must leave alone.
 */
async function hasAnotherRecord(staging: StagingArea, record: RecoveryRecord): Promise<boolean> {
  const records = (await Promise.all((await staging.all()).map(RecoveryRecord.list))).flat();
  return records.some(
    ({ file, reference, inode }) => file !== record.file && reference === record.reference && inode === record.inode,
  );
}

/** Settles an unfinished request by the result that it has saved, or else as interrupted. */
export async function recoverRequest(
  { kind, staging, data, notify, log: serverLog }: RecoveryContext,
  record: RecoveryRecord,
): Promise<void> {
  await record.killHandler();
  const { reference } = record;
  const directory = data.pathOf(reference);
  if ((await inodeOf(directory)) !== record.inode || (await hasAnotherRecord(staging, record))) return record.remove();

  const log = serverLog.about(reference);
  const saved = await readStoredResult(directory);
  if (saved) await flushPath(directory);
  else log.warning("its handler was interrupted");
  const message = `${kind.failed}: the handler was interrupted; send the request again`;
  const committed = {
    record,
    manifests: await readStoredRequest(directory),
    log,
    keepOnFullDisk: true,
    hasResult: saved !== undefined,
  };
  await settle(data, notify, committed, saved ?? { status: 500, message, reference });
}

async function recoverAdopted(recovery: RecoveryContext, directory: string): Promise<void> {
  const names = (await readdir(directory)).filter((name) => name.startsWith("adopted-"));
  await tryEach(names.map((name) => () => recoverStagingArea(recovery, path.join(directory, name))));
}

async function recoverStagingArea(recovery: RecoveryContext, abandoned: string): Promise<void> {
  const requests = (await RecoveryRecord.list(abandoned)).map((record) => () => recoverRequest(recovery, record));
  // The crashed process may itself have adopted staging areas, and died before it had recovered them.
  await tryEach([...requests, () => recoverAdopted(recovery, abandoned)]);
  await rm(abandoned, { recursive: true, force: true });
}

/** Settles the requests that crashed processes left unfinished, and removes those processes' staging areas. */
export async function recoverAbandoned(recovery: RecoveryContext): Promise<void> {
  const { staging } = recovery;
  // Each step runs even if the previous one fails. On a full disk, our own staging area can be created only after
  // adopting has deleted the abandoned uploads.
  await tryEach([
    () => staging.ensureExists(),
    () => staging.adoptAbandoned(),
    () => recoverAdopted(recovery, staging.directory),
  ]);
}
