import fs from "node:fs";
import { lstat, readdir, readFile, unlink } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../errors/inspect.js";
import { openDescriptor } from "../fsops/durable.js";
import { identify, killOrphanedGroup } from "../process/identity.js";
import type { StagingArea } from "./staging-area.js";

const RECORD_NAME = /^note-\d+\.(\d+)\.([\da-f-]+)$/;

export async function inodeOf(directory: string): Promise<string | undefined> {
  return (await unlessMissing(lstat(directory, { bigint: true })))?.ino.toString();
}

/**
 * Says that a request directory is in flight: visible, or about to be, but not yet settled. The file's name holds the
 * directory's name and its inode, which tells it from another of that name; so flushing the workspace suffices.
 * Its writer keeps the directory open, or the next request could get that inode once a handler has removed this one.
 */
export class RecoveryRecord {
  private constructor(
    readonly file: string,
    readonly reference: string,
    readonly inode: string,
    private directoryDescriptor?: number,
  ) {}

  /** Lasts, by the time this resolves, through power loss. */
  static async write(staging: StagingArea, reference: string, directory: string): Promise<RecoveryRecord> {
    const directoryDescriptor = await openDescriptor(directory, "r");
    const inode = fs.fstatSync(directoryDescriptor, { bigint: true }).ino.toString();
    const record = new RecoveryRecord(
      `${staging.newPath("note")}.${inode}.${reference}`,
      reference,
      inode,
      directoryDescriptor,
    );
    try {
      fs.closeSync(await openDescriptor(record.file, "wx"));
      await staging.flush();
      return record;
    } catch (error) {
      await unlessMissing(record.remove());
      throw error;
    }
  }

  /** The notes directly in `directory`. */
  static async list(directory: string): Promise<RecoveryRecord[]> {
    return ((await unlessMissing(readdir(directory))) ?? []).flatMap((name) => {
      const [, inode, reference] = RECORD_NAME.exec(name) ?? [];
      return inode && reference ? new RecoveryRecord(path.join(directory, name), reference, inode) : [];
    });
  }

  /** Needs no flush: no handler outlives a power loss. */
  recordHandler(pid: number): void {
    try {
      fs.writeFileSync(this.file, identify(pid) ?? "", { flag: "r+" });
    } catch {
      // Without it, a handler that outlives a crash is merely left to finish.
    }
  }

  async killHandler(): Promise<void> {
    killOrphanedGroup(await readFile(this.file, "utf8"));
  }

  /** Fails if another process has taken the request over. */
  remove(): Promise<void> {
    return unlink(this.file).finally(() => this.closeDirectory());
  }

  /** For a note that is gone without `remove`. */
  closeDirectory(): void {
    if (this.directoryDescriptor !== undefined) fs.closeSync(this.directoryDescriptor);
    this.directoryDescriptor = undefined;
  }
}
