import { createHash, randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { lstat, open, readdir, readFile, rename, rm } from "node:fs/promises";
import path from "node:path";
import { ifValid } from "../../build2/error.js";
import { parseLocation, type RepositoryLocation } from "../../build2/location.js";
import { flushPath, makeDirectory, replaceFile, writeFully } from "../../fsops/durable.js";
import { acquireLock, type Lock, type LockOwner } from "../../fsops/lock.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { liveness, thisProcess } from "../../platform/process/identity.js";
import { forEachYielding } from "../../platform/process/yielding.js";

export const FORMAT = 1;
export const STATE = "state.json";
export const STATUS = "status.json";
const LOCK_SECONDS = 3600;
/** A file that nothing refers to may belong to another process's unfinished work, so it stays for this long. */
const GRACE_MILLISECONDS = 60 * 60 * 1000;
const HASHED_AT_ONCE = 1024 * 1024;

/** One section's index files, as the origin served them. */
export interface OriginSection {
  readonly name: string;
  readonly repositories: string;
  /** The checksum of `packages.manifest`, which is also its name under `files/`. */
  readonly packages: string;
  /** An unsigned repository need not have this file. */
  readonly signature?: string | undefined;
  readonly fingerprint?: string | undefined;
  /** The origin's other sections that count as part of this one. */
  readonly complements?: readonly string[] | undefined;
}

export interface MirrorState {
  readonly format: number;
  /** The origin's location up to its `/1`, without credentials. */
  readonly origin: string;
  readonly sections: readonly OriginSection[];
  /** The index entries of kept archives that the origin no longer offers. */
  readonly held: readonly { readonly section: string; readonly entry: string }[];
}

/** The outcome of the latest refresh. Times are in milliseconds since 1970. */
export interface MirrorStatus {
  readonly attempted: number;
  /** When the origin last confirmed the index. */
  readonly checked?: number | undefined;
  readonly problem?: string | undefined;
}

export async function checksumOf(pieces: readonly Buffer[]): Promise<string> {
  const hash = createHash("sha256");
  await forEachYielding(slicesOf(pieces), (slice) => hash.update(slice));
  return hash.digest("hex");
}

function* slicesOf(pieces: readonly Buffer[]): Iterable<Buffer> {
  for (const piece of pieces)
    for (let start = 0; start < piece.length; start += HASHED_AT_ONCE)
      yield piece.subarray(start, start + HASHED_AT_ONCE);
}

/**
 * One mirror's directory, which several processes may share. Index files and archives are named after their checksums
 * and appear by a rename, so they are whole and never change. `state.json` says which are current.
 */
export class MirrorStore {
  readonly files: string;
  readonly archives: string;
  readonly stateFile: string;
  private readonly work: string;

  constructor(readonly directory: string) {
    this.files = path.join(directory, "files");
    this.archives = path.join(directory, "archives");
    this.stateFile = path.join(directory, STATE);
    this.work = path.join(directory, ".work");
  }

  fileOf = (checksum: string): string => path.join(this.files, checksum);
  archiveOf = (checksum: string): string => path.join(this.archives, checksum);

  /** Resolves to the checksums of the archives that the mirror has. */
  async kept(): Promise<Set<string>> {
    return new Set((await unlessMissing(readdir(this.archives))) ?? []);
  }

  /** Its messages appear on public pages, so they do not give the directory's full path. */
  async readState(root: RepositoryLocation): Promise<MirrorState | undefined> {
    const text = await unlessMissing(readFile(this.stateFile, "utf8"));
    if (text === undefined) return undefined;
    const file = `${path.basename(this.directory)}/${STATE} in mirror-dir`;
    const damaged = new UserError(`${file} is damaged; restore it, or delete it and refresh the mirror`);
    let state: MirrorState | null;
    try {
      state = JSON.parse(text);
    } catch {
      throw damaged;
    }
    if (state && state.format > FORMAT)
      throw new UserError(`${file} has format ${state.format}, which needs a newer brep`);
    if (!Array.isArray(state?.sections) || !Array.isArray(state.held) || typeof state.origin !== "string")
      throw damaged;
    // One repository's packages must not be served, and signed, as those of another.
    const { origin } = state;
    if (ifValid(() => parseLocation(origin, "pkg").canonicalName) !== root.canonicalName) {
      const advice = "give the new origin another name or, if the repository has moved, change the origin in that file";
      throw new UserError(`${file} is a copy of ${origin}; ${advice}`);
    }
    return state;
  }

  /** A status that cannot be read counts as none, because the next refresh writes another. */
  readStatus(): Promise<MirrorStatus | undefined> {
    return readFile(path.join(this.directory, STATUS), "utf8")
      .then(JSON.parse)
      .catch(() => undefined);
  }

  writeJson(name: typeof STATE | typeof STATUS, value: MirrorState | MirrorStatus): Promise<void> {
    return replaceFile(path.join(this.directory, name), `${JSON.stringify(value)}\n`, { scratch: this.work });
  }

  /** Stores an index file unless it is there already, and resolves to its checksum. */
  async putFile(pieces: Buffer[]): Promise<string> {
    const checksum = await checksumOf(pieces);
    if (existsSync(this.fileOf(checksum))) return checksum;
    await this.create(this.fileOf(checksum), async (draft) => {
      await using handle = await open(draft, "wx");
      await writeFully(handle.fd, pieces);
    });
    return checksum;
  }

  /** Lets `write` make a file out of sight, and then moves it to `target`. If `write` throws, nothing is left. */
  async create(target: string, write: (draft: string) => Promise<void>): Promise<void> {
    await using draft = await this.scratch();
    await write(draft.path);
    await flushPath(draft.path);
    await makeDirectory(path.dirname(target));
    await rename(draft.path, target);
    await flushPath(path.dirname(target));
  }

  /** Returns an unused path on the mirror's file system. Whatever is put there is removed on disposal. */
  async scratch(): Promise<{ readonly path: string } & AsyncDisposable> {
    await makeDirectory(this.work);
    const unused = path.join(this.work, randomUUID());
    return { path: unused, [Symbol.asyncDispose]: () => rm(unused, { recursive: true, force: true }) };
  }

  async lock(name: string, signal: AbortSignal): Promise<Lock> {
    await makeDirectory(this.work);
    // A holder that has ended loses the lock at once, and one that is suspended loses it when it has become stale.
    const owner: LockOwner = { ...thisProcess(), liveness: (id) => (liveness(id) === "ended" ? "ended" : "unknown") };
    return acquireLock(path.join(this.work, name), LOCK_SECONDS, { owner, signal });
  }

  /** Removes old index files other than these, and what crashed processes left behind. */
  async sweep(needed: ReadonlySet<string>): Promise<void> {
    for (const directory of [this.files, this.work]) {
      for (const name of (await unlessMissing(readdir(directory))) ?? []) {
        const file = path.join(directory, name);
        const stats = needed.has(name) || name.endsWith(".lock") ? undefined : await unlessMissing(lstat(file));
        if (stats && Date.now() - stats.mtimeMs > GRACE_MILLISECONDS) await rm(file, { recursive: true, force: true });
      }
    }
  }
}
