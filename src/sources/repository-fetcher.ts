import { mkdtemp, rm } from "node:fs/promises";
import os from "node:os";
import path from "node:path";
import { FileError } from "../build2/file-error.js";
import type { RepositoryLocation } from "../build2/location.js";
import type { SourceCache } from "./cache.js";
import { readDirectoryRepository } from "./directory-repository.js";
import { type FetchAccess, FetchContext } from "./fetch-context.js";
import { readGitRepository } from "./git-repository.js";
import { checkTrust, readPkgRepository } from "./pkg-repository.js";
import { SourceError, type SourceRepository } from "./source.js";
import { TimeLimit } from "./time-limit.js";

interface FetcherOptions extends FetchAccess {
  /** Limits the total of all downloads and, separately, each unpacked archive or commit. */
  readonly maxBytes: number;
  /** Limits the total time of all fetching. The time between fetches does not count. */
  readonly timeoutSeconds: number;
  /** Where clones and downloads stay until disposal. */
  readonly temporaryDirectory?: string | undefined;
  /** Skips unknown values in a git or dir repository's packages, as `bpkg fetch` does. */
  readonly ignoreUnknown?: boolean;
  readonly cache?: SourceCache | undefined;
}

/**
 * Reads pkg, git and dir repositories without the build2 tools. An invalid repository, a refused location and an
 * exceeded limit each throw a `UserError` whose message holds no credentials.
 */
export class RepositoryFetcher implements AsyncDisposable {
  private readonly context: FetchContext;
  private readonly stop = new AbortController();
  private readonly timeLimit: TimeLimit;
  private directory: Promise<string> | undefined;

  constructor(private readonly options: FetcherOptions) {
    const {
      allowList,
      resolver,
      loginFor,
      isMirror,
      signal,
      timeoutSeconds,
      temporaryDirectory = os.tmpdir(),
    } = options;
    const giveUp = (): void => this.stop.abort(new SourceError(`fetching did not finish in ${timeoutSeconds} seconds`));
    this.timeLimit = new TimeLimit(timeoutSeconds, giveUp);
    const access = {
      allowList,
      resolver,
      loginFor,
      isMirror,
      signal: AbortSignal.any(signal ? [this.stop.signal, signal] : [this.stop.signal]),
    };
    const directory = (): Promise<string> => {
      this.directory ??= mkdtemp(path.join(temporaryDirectory, "brep-fetch-"));
      return this.directory;
    };
    this.context = new FetchContext(access, options, directory, options.cache);
  }

  /**
   * Reads a repository, which must be on the allow-list even if it is local. `trust` lists the certificate fingerprints
   * to accept.
   */
  async open(
    location: RepositoryLocation,
    { trust }: { readonly trust?: readonly string[] } = {},
  ): Promise<SourceRepository> {
    this.options.allowList.check(location.url);
    const repository = await this.timeLimit.count(() => this.read(location));
    if (trust) checkTrust(location, repository.fingerprint, trust);
    const packages = repository.packages.map((each) => ({
      ...each,
      fetchInto: (directory: string) => this.timeLimit.count(() => each.fetchInto(directory)),
    }));
    return { ...repository, packages };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.stop.abort(new Error("the sources are closed"));
    const directory = await this.directory?.catch(() => undefined);
    if (directory) await rm(directory, { recursive: true, force: true, maxRetries: 3 });
  }

  private async read(location: RepositoryLocation): Promise<SourceRepository> {
    const { context } = this;
    const { ignoreUnknown = false } = this.options;
    try {
      if (location.type === "pkg") return await readPkgRepository(context, location);
      if (location.type === "git") return await readGitRepository(context, location, ignoreUnknown);
      return await readDirectoryRepository(location, ignoreUnknown, context.access.signal);
    } catch (error) {
      throw error instanceof FileError ? new SourceError(error.message) : error;
    }
  }
}
