import { access } from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import { hasCode, isOutOfSpace } from "../errors/inspect.js";
import { removeAtomically, renameIfFree, replaceFile } from "../fsops/durable.js";
import { acquireLock } from "../fsops/lock.js";
import { sharedFlush } from "../fsops/shared-flush.js";
import { valueOf } from "../manifest/manifest.js";
import { inodeOf } from "./recovery-record.js";
import { RESULT_FILE, type Result, serializeResult } from "./result.js";
import type { StagingArea } from "./staging-area.js";
import { readStoredRequest, readStoredResult } from "./stored.js";

const LOCK_WAIT_SECONDS = 15;

/** The changes that we make to a data directory. Each is one rename, and lasts by the time it resolves. */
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

  /** Whether a request has this name. A finished simulation does not count: it must have no visible effect. */
  async has(reference: string): Promise<boolean> {
    // Almost always there is none, and a rejected promise is a costly way to learn that.
    const isMissing = await new Promise((resolve) => access(this.pathOf(reference), resolve));
    return !isMissing && !(await this.isFinishedSimulation(reference));
  }

  async removeSimulation(reference: string): Promise<void> {
    // Without the lock, a slower request could remove the real one that has just taken the simulation's place.
    await using _lock = await acquireLock(this.pathOf(`.${reference}`), LOCK_WAIT_SECONDS);
    if (await this.isFinishedSimulation(reference)) await this.remove(reference);
  }

  saveResult(reference: string, result: Result): Promise<void> {
    const file = path.join(this.pathOf(reference), RESULT_FILE);
    return replaceFile(file, serializeResult(result), { scratch: this.staging.directory });
  }

  /** Resolves to the new name. */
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
      // On a full disk even a rename may fail, and removing is how room is made.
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
