import fs from "node:fs";
import { lstat, readdir, readFile, unlink } from "node:fs/promises";
import path from "node:path";
import { openDescriptor } from "../fsops/durable.js";
import { unlessMissing } from "../fsops/system-error.js";
import { identify, killOrphanedGroup } from "../platform/process/identity.js";
import type { StagingArea } from "./staging-area.js";

const RECORD_NAME = /^note-\d+\.(\d+)\.([\da-f-]+)$/;

export async function inodeOf(directory: string): Promise<string | undefined> {
  return (await unlessMissing(lstat(directory, { bigint: true })))?.ino.toString();
}

/**
 * A file in the staging area that marks a request as not yet settled, so that recovery can find the request after a
 * crash. It is written before the request is committed and removed after it is settled.
 *
 * The file's name holds the request's reference and the inode of its directory; the inode tells the request from a
 * later one with the same reference. Since the name holds both, flushing the staging area makes the record durable. The
 * writer keeps the request's directory open, so that its inode is not reused if a handler removes it.
 */
export class RecoveryRecord {
  private constructor(
    readonly file: string,
    readonly reference: string,
    readonly inode: string,
    private directoryDescriptor?: number,
  ) {}

  /** Creates the record for the request in `directory`, and flushes it to disk. */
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

  /** Lists the records in a staging area, without those in its subdirectories. */
  static async list(directory: string): Promise<RecoveryRecord[]> {
    return ((await unlessMissing(readdir(directory))) ?? []).flatMap((name) => {
      const [, inode, reference] = RECORD_NAME.exec(name) ?? [];
      return inode && reference ? new RecoveryRecord(path.join(directory, name), reference, inode) : [];
    });
  }

  /** Saves the identity of the handler's process. It is not flushed, because a power loss ends the handler too. */
  recordHandler(pid: number): void {
    try {
      fs.writeFileSync(this.file, identify(pid) ?? "", { flag: "r+" });
    } catch {
      // The only cost of this failure is that recovery cannot kill the handler, which then finishes by itself.
    }
  }

  async killHandler(): Promise<void> {
    killOrphanedGroup(await readFile(this.file, "utf8"));
  }

  /** Removes the record. This fails with ENOENT if another process has taken the request over. */
  remove(): Promise<void> {
    return unlink(this.file).finally(() => this.closeDirectory());
  }

  /** Closes the request's directory. Call it directly only if the record's file has gone without `remove`. */
  closeDirectory(): void {
    if (this.directoryDescriptor !== undefined) fs.closeSync(this.directoryDescriptor);
    this.directoryDescriptor = undefined;
  }
}
