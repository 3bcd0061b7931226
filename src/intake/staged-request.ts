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

/** An archive up to this size waits in memory, so that a refusal costs no disk work. */
const IN_MEMORY_BYTES = 256 * 1024;
/** Reading goes on during a write until this much waits for the next. */
const BACKLOG_BYTES = 2 * 1024 * 1024;
/** A large archive is flushed in steps while it arrives, which leaves little to wait for at its end. */
const FLUSH_STEP_BYTES = 16 * 1024 * 1024;

const flushData = promisify(fs.fdatasync);

/** A request being put together, out of sight. Disposing of it removes all that has not been moved into place. */
export class StagedRequest implements AsyncDisposable {
  private directory: string | undefined;
  private buffered: Buffer[] = [];
  private bufferedSize = 0;
  private archive: { readonly name: string; descriptor?: number } | undefined;
  private unflushed = 0;
  private flushing: Promise<void> = Promise.resolve();

  constructor(private readonly staging: StagingArea) {}

  /** Takes in the request's one archive, and resolves to its SHA-256. `name` must be a plain file name. */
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
      // Iterating instead would copy all that the stream has buffered into one chunk, which slows a large upload.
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
    // The last write may outlast the stream.
    await read.finally(() => writing);
    return hash.digest("hex");
  }

  /** The directory, which is made on first use. */
  async path(): Promise<string> {
    this.directory ??= await this.staging.newDirectory("draft");
    return this.directory;
  }

  /** Writes these files beside the archive, and flushes everything. */
  async complete(files: Readonly<Record<string, string>>): Promise<void> {
    const directory = await this.path();
    await allFinished([
      this.finishArchive(),
      ...Object.entries(files).map(([name, text]) => createFlushedFile(path.join(directory, name), text)),
    ]);
    await flushPath(directory);
  }

  /** `false` if a request of that name is there. */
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
    // A failed flush is reported once only, so each one is awaited: here, or at the end.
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
