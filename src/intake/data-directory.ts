import { access } from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import { removeAtomically, renameIfFree, replaceFile } from "../fsops/durable.js";
import { acquireLock } from "../fsops/lock.js";
import { sharedFlush } from "../fsops/shared-flush.js";
import { hasCode, isOutOfSpace, unlessMissing } from "../fsops/system-error.js";
import { valueOf } from "../manifest/manifest.js";
import { inodeOf } from "./recovery-record.js";
import { RESULT_FILE, type Result, serializeResult } from "./result.js";
import type { StagingArea } from "./staging-area.js";
import { readStoredRequest, readStoredResult } from "./stored.js";

const LOCK_WAIT_SECONDS = 15;

/**
 * A directory such as `submit-data`, which has a subdirectory for each request. Each method makes its change with one
 * rename, and flushes it to disk before it resolves.
 */
export class DataDirectory {
  readonly flush: () => Promise<void>;

  constructor(
    readonly directory: string,
    private readonly staging: StagingArea,
    private readonly numbersFailures: boolean,
  ) {
    this.flush = sharedFlush(directory);
  }

  pathOf(name: string): string {
    return path.join(this.directory, name);
  }

  /**
   * Whether a request with this reference exists. A finished simulation does not count, because simulating a submission
   * must not make the real one a duplicate.
   */
  async has(reference: string): Promise<boolean> {
    // The callback form is used for speed: the directory is nearly always missing, and a rejected promise is slow.
    const isMissing = await new Promise((resolve) => access(this.pathOf(reference), resolve));
    return !isMissing && !(await this.isFinishedSimulation(reference));
  }

  async removeSimulation(reference: string): Promise<void> {
    // Two requests may both find the simulation. Without the lock, the slower one could remove the real request that
    // the faster one has just put in its place.
    await using lock = await acquireLock(this.pathOf(`.${reference}`), LOCK_WAIT_SECONDS);
    if (await this.isFinishedSimulation(reference)) await unlessMissing(lock.remove(this.pathOf(reference)));
  }

  saveResult(reference: string, result: Result): Promise<void> {
    const file = path.join(this.pathOf(reference), RESULT_FILE);
    return replaceFile(file, serializeResult(result), { scratch: this.staging.directory });
  }

  /** Renames a failed request's directory to `REFERENCE.fail` or `REFERENCE.fail.N`, and resolves to that name. */
  async setAside(reference: string): Promise<string> {
    for (let number = this.numbersFailures ? 1 : 0; ; number++) {
      const name = number === 0 ? `${reference}.fail` : `${reference}.fail.${number}`;
      const isFree = (await inodeOf(this.pathOf(name))) === undefined;
      if (isFree && (await renameIfFree(this.pathOf(reference), this.pathOf(name)))) {
        await this.flush();
        return name;
      }
    }
  }

  async remove(name: string): Promise<void> {
    try {
      await removeAtomically(this.pathOf(name), this.staging.directory);
    } catch (error) {
      // On a full disk even a rename can fail. Removing the directory in place is not atomic, but it frees space.
      if (!isOutOfSpace(error) && !hasCode(error, "ENOENT")) throw error;
      await rm(this.pathOf(name), { recursive: true, force: true });
      await this.flush();
    }
  }

  private async isFinishedSimulation(reference: string): Promise<boolean> {
    const { request } = await readStoredRequest(this.pathOf(reference));
    if (valueOf(request, "simulate") === undefined) return false;
    return ((await readStoredResult(this.pathOf(reference)))?.status ?? 500) < 400;
  }
}
