import fs from "node:fs";
import { lstat, readdir, readFile, unlink } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../errors/inspect.js";
import { openDescriptor } from "../fsops/durable.js";
import { identify, killOrphanedGroup } from "../process/identity.js";
import type { Workspace } from "./workspace.js";

const NOTE_NAME = /^note-\d+\.(\d+)\.([\da-f-]+)$/;

export async function inodeOf(directory: string): Promise<string | undefined> {
  return (await unlessMissing(lstat(directory, { bigint: true })))?.ino.toString();
}

/**
 * Says that a request directory is in flight: visible, or about to be, but not yet settled. The file's name holds the
 * directory's name and its inode, which tells it from another of that name; so flushing the workspace suffices.
 */
export class Note {
  private constructor(
    readonly file: string,
    readonly reference: string,
    readonly inode: string,
  ) {}

  /** Lasts, by the time this resolves, through power loss. */
  static async write(workspace: Workspace, reference: string, directory: string): Promise<Note> {
    const inode = (await lstat(directory, { bigint: true })).ino.toString();
    const note = new Note(`${workspace.newPath("note")}.${inode}.${reference}`, reference, inode);
    fs.closeSync(await openDescriptor(note.file, "wx"));
    await workspace.flush().catch(async (error) => {
      await note.remove();
      throw error;
    });
    return note;
  }

  /** The notes directly in `directory`. */
  static async list(directory: string): Promise<Note[]> {
    return ((await unlessMissing(readdir(directory))) ?? []).flatMap((name) => {
      const [, inode, reference] = NOTE_NAME.exec(name) ?? [];
      return inode && reference ? new Note(path.join(directory, name), reference, inode) : [];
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
    return unlink(this.file);
  }
}
