import { open } from "node:fs/promises";
import type { RepositoryLocation } from "../../build2/location.js";
import { sha256Of } from "../../fsops/sha256.js";
import { fetchChunks } from "../../platform/net/fetch.js";
import { describeUrl, FetchError } from "../../platform/net/location.js";
import { allowListFor } from "../../sources/named-repository.js";
import { urlOfFile } from "../../sources/pkg-repository.js";
import { archivePath, type Release } from "../release.js";

const MAX_INDEX_BYTES = 256 * 1024 * 1024;
const MAX_ARCHIVE_BYTES = 2 * 1024 ** 3;
/** A request ends if the origin sends nothing for this long. */
const SILENCE_SECONDS = 30;
const TRANSFER_SECONDS = 1800;

/** Fetches files from the repository that a mirror copies. Its failures are `UserError`s without credentials. */
export class Origin {
  constructor(
    private readonly root: RepositoryLocation,
    private readonly signal: AbortSignal,
  ) {}

  /** Reads an index file. `file` is its path under `/1`. */
  async read(file: string): Promise<Buffer> {
    const chunks: Buffer[] = [];
    for await (const chunk of this.chunksOf(file, MAX_INDEX_BYTES)) chunks.push(chunk);
    return Buffer.concat(chunks);
  }

  /** Downloads a release's archive into a new file, and throws unless it has the index's checksum. */
  async download(release: Release, file: string): Promise<void> {
    const source = archivePath(release);
    if (source.startsWith("../")) throw new FetchError(`the archive ${source} lies outside the origin`);
    await using handle = await open(file, "wx");
    const checksum = await sha256Of(this.chunksOf(source, MAX_ARCHIVE_BYTES), (chunk) => handle.writeFile(chunk));
    if (checksum !== release.sha256sum)
      throw new FetchError(`the origin's ${source} does not have the checksum that its index states`);
  }

  private async *chunksOf(file: string, maxBytes: number): AsyncIterable<Buffer> {
    const url = urlOfFile(this.root, file);
    const stop = new AbortController();
    const silence = `cannot fetch ${describeUrl(new URL(url))}: it sent nothing for ${SILENCE_SECONDS} seconds`;
    const timer = setTimeout(() => stop.abort(new FetchError(silence)), SILENCE_SECONDS * 1000);
    // `AbortSignal.any` is not used, because it leaks memory in a signal that lives as long as the server.
    const cancel = (): void => stop.abort(this.signal.reason);
    this.signal.addEventListener("abort", cancel);
    try {
      this.signal.throwIfAborted();
      const options = { allowList: allowListFor(this.root), maxBytes, timeoutSeconds: TRANSFER_SECONDS };
      for await (const chunk of fetchChunks(url, { ...options, signal: stop.signal })) {
        yield chunk;
        timer.refresh();
      }
    } finally {
      clearTimeout(timer);
      this.signal.removeEventListener("abort", cancel);
    }
  }
}
