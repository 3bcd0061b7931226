import { createHash } from "node:crypto";
import fs from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import type { Readable } from "node:stream";
import { promisify } from "node:util";
import {
  allFinished,
  createFlushedFile,
  flushDescriptor,
  flushPath,
  openDescriptor,
  renameIfFree,
  writeFully,
} from "../fsops/durable.js";
import type { StagingArea } from "./staging-area.js";

/** An archive up to this size is kept in memory while it is checked, so that refusing it needs no disk access. */
const IN_MEMORY_BYTES = 256 * 1024;
/** The upload is paused when this many bytes are waiting to be written. */
const BACKLOG_BYTES = 2 * 1024 * 1024;
/** A large archive is flushed each time this much has been written, so that the final flush is short. */
const FLUSH_STEP_BYTES = 16 * 1024 * 1024;

const flushData = promisify(fs.fdatasync);

/**
 * A request that is being assembled in the staging area, where watchers of the data directory cannot see it. Disposing
 * of it deletes its files, unless `moveTo` has moved them.
 */
export class StagedRequest implements AsyncDisposable {
  private directory: string | undefined;
  private buffered: Buffer[] = [];
  private bufferedSize = 0;
  private archive: { readonly name: string; descriptor?: number } | undefined;
  private unflushed = 0;
  private flushing: Promise<void> = Promise.resolve();

  constructor(private readonly staging: StagingArea) {}

  /** Stores the request's archive and resolves to its SHA-256. `name` must be a file name with no directory. */
  async receive(name: string, content: Readable): Promise<string> {
    this.archive = { name };
    const hash = createHash("sha256");
    let writing: Promise<void> | undefined;
    const writeBehind = async (): Promise<void> => {
      while (this.bufferedSize > IN_MEMORY_BYTES) {
        const written = this.writeBuffered();
        content.resume();
        await written;
      }
      writing = undefined;
    };
    const read = new Promise((resolve, reject) => {
      // "data" events are used because `for await` copies the buffered chunks into one, which slows a large upload.
      content.on("data", (chunk: Buffer) => {
        hash.update(chunk);
        this.buffered.push(chunk);
        this.bufferedSize += chunk.length;
        if (this.bufferedSize > BACKLOG_BYTES) content.pause();
        if (this.bufferedSize <= IN_MEMORY_BYTES || writing) return;
        writing = writeBehind();
        writing.catch(reject);
      });
      content.on("end", resolve).on("error", reject);
    });
    // The last write may still be running when the stream ends.
    await read.finally(() => writing);
    return hash.digest("hex");
  }

  /** Resolves to the request's directory in the staging area, creating it on the first call. */
  async path(): Promise<string> {
    this.directory ??= await this.staging.newDirectory("draft");
    return this.directory;
  }

  /** Writes `files`, which maps names to contents, beside the archive, and flushes the whole request to disk. */
  async complete(files: Readonly<Record<string, string>>): Promise<void> {
    const directory = await this.path();
    await allFinished([
      this.finishArchive(),
      ...Object.entries(files).map(([name, text]) => createFlushedFile(path.join(directory, name), text)),
    ]);
    await flushPath(directory);
  }

  /** Renames the request's directory to `target`. Resolves to `false` if another request is already there. */
  async moveTo(target: string): Promise<boolean> {
    const hasMoved = await renameIfFree(await this.path(), target);
    if (hasMoved) this.directory = undefined;
    return hasMoved;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.flushing.catch(() => undefined);
    this.closeArchive();
    if (this.directory !== undefined) await rm(this.directory, { recursive: true, force: true });
  }

  private async writeBuffered(): Promise<void> {
    if (!this.archive) return;
    const { archive, buffered: chunks } = this;
    this.unflushed += this.bufferedSize;
    this.buffered = [];
    this.bufferedSize = 0;
    archive.descriptor ??= await openDescriptor(path.join(await this.path(), archive.name), "wx");
    const { descriptor } = archive;
    await writeFully(descriptor, chunks);
    if (this.unflushed < FLUSH_STEP_BYTES) return;
    this.unflushed = 0;
    // The kernel reports a write error to only one flush, so the result of every flush has to be checked. The last one
    // is awaited in `finishArchive`.
    await this.flushing;
    this.flushing = flushData(descriptor);
    this.flushing.catch(() => undefined);
  }

  private async finishArchive(): Promise<void> {
    await this.writeBuffered();
    await this.flushing;
    if (this.archive?.descriptor !== undefined) await flushDescriptor(this.archive.descriptor);
    this.closeArchive();
  }

  private closeArchive(): void {
    if (this.archive?.descriptor !== undefined) fs.closeSync(this.archive.descriptor);
    this.archive = undefined;
  }
}
