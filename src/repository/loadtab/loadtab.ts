import { realpath } from "node:fs/promises";
import path from "node:path";
import { isDeepStrictEqual } from "node:util";
import { FileError } from "../../build2/file-error.js";
import { withoutCredentials } from "../../build2/location.js";
import { isBeingWritten, stampOf } from "../../fsops/stamp.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { keptFresh } from "../../platform/process/kept-fresh.js";
import type { OtherRepository } from "../other.js";
import { EMPTY, type Snapshot } from "../snapshot.js";
import { INDEX_FILES } from "../store/layout.js";
import { readCache, readOperatorFile } from "./cache.js";
import { type LoadtabLine, type ParsedLoadtab, parseLoadtab } from "./parse.js";

// Editors and `bpkg rep-create` write files in place, and a half-written one can be valid. Its missing packages would
// lose their build results, so a changed file is read only once it has been left alone for a moment.

/** A cache that could not be read is tried again this often even if it is unchanged, as the cause may have passed. */
const RETRY_MILLISECONDS = 60_000;

/** One repository of the loadtab. If its cache becomes unreadable, it keeps the packages that it had. */
export class LoadtabRepository implements OtherRepository {
  readonly name: string;
  readonly origin: string;
  /** Why the latest attempt to read the cache failed, if it did. */
  problem: string | undefined;
  private retryAt = 0;
  private stamp: string | undefined;

  constructor(
    readonly line: LoadtabLine,
    /** This is `EMPTY` until the cache has been read. */
    public snapshot: Snapshot,
  ) {
    this.name = line.name;
    this.origin = withoutCredentials(line.location).text;
  }

  async current(): Promise<Snapshot> {
    return this.snapshot;
  }

  /** Reads the cache if it has changed, and logs a problem that is new. */
  async refresh(log: Log | undefined): Promise<void> {
    const files = INDEX_FILES.map((name) => path.join(this.line.cache, name));
    const stamp = (await Promise.all(files.map(stampOf))).join();
    if (stamp === this.stamp && (this.problem === undefined || Date.now() < this.retryAt)) return;
    if (this.stamp !== undefined && (await isBeingWritten(files))) return;
    this.stamp = stamp;
    try {
      this.snapshot = await readCache(this.line, this.snapshot);
      this.problem = undefined;
    } catch (error) {
      if (messageOf(error) !== this.problem)
        log?.error(`cannot load the repository '${this.name}': ${messageOf(error)}`);
      this.problem = messageOf(error);
      this.retryAt = Date.now() + RETRY_MILLISECONDS;
    }
  }
}

export interface LoadtabState {
  /** The repositories in the order of their lines, without those that are sections of the site's own repository. */
  readonly repositories: readonly LoadtabRepository[];
  /** The sections of the site's own repository that have a line with `buildable:no`. */
  readonly unbuiltSections: readonly string[];
  /** Whether every buildable repository has been read once, so that a package that none has is really gone. */
  readonly isComplete: boolean;
}

export async function readLoadtab(file: string): Promise<ParsedLoadtab> {
  try {
    return parseLoadtab((await readOperatorFile(file)).toString(), file);
  } catch (error) {
    if (!(error instanceof FileError)) throw error;
    return { lines: [], problems: [error] };
  }
}

/** Returns the section whose directory is `cache`, if that lies in `served`, the `1/` of the site's own repository. */
export async function ownSectionOf(cache: string, served: string | undefined): Promise<string | undefined> {
  if (served === undefined) return undefined;
  const real = (directory: string): Promise<string> => realpath(directory).catch(() => directory);
  const section = path.relative(await real(served), await real(cache));
  return section.split("/")[0] === ".." ? undefined : section;
}

/**
 * Returns a function that resolves to the loadtab's repositories as they are now. A file that is edited into a bad one
 * is logged, and what was read before stays in force.
 */
export function followLoadtab(file: string, served: string | undefined, log?: Log): () => Promise<LoadtabState> {
  /** The stamp of the file from which the lines in force were read. */
  let stamp: string | undefined;
  let reported: string[] = [];
  let repositories: LoadtabRepository[] = [];
  let unbuiltSections: string[] = [];

  function repositoryFor(line: LoadtabLine): LoadtabRepository {
    const old = repositories.find((each) => each.line.location.canonicalName === line.location.canonicalName);
    return old && isDeepStrictEqual(old.line, line) ? old : new LoadtabRepository(line, old?.snapshot ?? EMPTY);
  }

  async function readLines(): Promise<void> {
    const now = await stampOf(file);
    if (now === stamp || (stamp !== undefined && (await isBeingWritten([file])))) return;
    const { lines, problems } = await readLoadtab(file);
    const messages = problems.map(({ message }) => `${message}; the loadtab's earlier lines stay in force`);
    for (const message of messages) if (!reported.includes(message)) log?.error(message);
    reported = messages;
    if (problems.length > 0) return;
    const sections = await Promise.all(lines.map(({ cache }) => ownSectionOf(cache, served)));
    repositories = lines.filter((_, index) => sections[index] === undefined).map(repositoryFor);
    unbuiltSections = lines.flatMap(({ isBuildable }, index) => (isBuildable ? [] : (sections[index] ?? [])));
    stamp = now;
  }

  return keptFresh<LoadtabState>(async () => {
    await readLines();
    for (const repository of repositories) await repository.refresh(log);
    const isComplete =
      stamp !== undefined && repositories.every(({ line, snapshot }) => !line.isBuildable || snapshot !== EMPTY);
    return { repositories, unbuiltSections, isComplete };
  });
}
