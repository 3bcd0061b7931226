import { lstat, mkdir, readdir } from "node:fs/promises";
import path from "node:path";
import type { Database } from "../../db/database.js";
import { unlessMissing } from "../../errors/inspect.js";
import { allFinished, flushPath, makeDirectory } from "../../fsops/durable.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import type { ServerConfig } from "../config/server.js";
import type { Job, JobPlaces } from "./job.js";
import { JobTable } from "./job-table.js";

/** The roots may hold other things too, which are not ours to remove. */
const JOB_ID = /^(bld_[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})$/;

/** A client needs a moment to fetch what its build has just made. */
const GRACE_SECONDS = 60;

async function bytesUnder(directory: string): Promise<number> {
  let total = 0;
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    const child = path.join(directory, entry.name);
    total += entry.isDirectory() ? await bytesUnder(child) : ((await unlessMissing(lstat(child)))?.size ?? 0);
  }
  return total;
}

/** What is kept of jobs: a row and a directory each, until they are deleted or expire. */
export class JobStore {
  readonly table: JobTable;

  constructor(
    database: Database,
    private readonly workspaceRoot: string,
    private readonly retention: ServerConfig["artifacts"],
  ) {
    this.table = new JobTable(database);
  }

  placesOf(id: string): JobPlaces {
    return { id, directory: path.join(this.retention.storage_root, id), workspace: path.join(this.workspaceRoot, id) };
  }

  /** For a server that starts: removes every workspace, and the directories of requests that were never accepted. */
  async sweep(): Promise<void> {
    const known = await this.table.ids();
    for (const root of [this.workspaceRoot, this.retention.storage_root]) {
      await makeDirectory(root, 0o755);
      const stale = (await readdir(root)).filter((id) => root === this.workspaceRoot || !known.has(id));
      for (const id of stale.filter((name) => JOB_ID.test(name))) await removeTree(path.join(root, id));
    }
  }

  async makePlaces({ directory, workspace }: JobPlaces): Promise<void> {
    await allFinished([directory, workspace].map((place) => mkdir(place, { recursive: true, mode: 0o700 })));
  }

  async removePlaces({ directory, workspace }: JobPlaces): Promise<void> {
    await allFinished([removeTree(directory), removeTree(workspace)]);
  }

  async add(job: Job): Promise<void> {
    await allFinished([flushPath(this.placesOf(job.id).directory), flushPath(this.retention.storage_root)]);
    await this.table.insert(job);
  }

  async saveFinished(job: Job): Promise<void> {
    await this.table.update(job, await bytesUnder(this.placesOf(job.id).directory));
  }

  async find(tenant: string, id: string): Promise<Job | undefined> {
    const job = JOB_ID.test(id) ? await this.table.find(tenant, id) : undefined;
    return job && !this.hasExpired(job) ? job : undefined;
  }

  hasExpired({ finishedAt }: Pick<Job, "finishedAt">): boolean {
    const { ttl_sec } = this.retention;
    return ttl_sec !== undefined && finishedAt !== undefined && finishedAt + ttl_sec * 1000 <= Date.now();
  }

  /** The row goes first: `sweep` finds a directory that a crash left, but no one would a row without files. */
  async remove(id: string): Promise<void> {
    await this.table.remove(id);
    await this.removePlaces(this.placesOf(id));
  }

  /** Removes the expired jobs, then the oldest until the rest fit the size cap. */
  async collect(): Promise<void> {
    const { ttl_sec, max_bytes, gc_interval_sec } = this.retention;
    if (ttl_sec === undefined && max_bytes === undefined) return;
    const sparedAfter = Date.now() - Math.min(GRACE_SECONDS, gc_interval_sec) * 1000;
    let total = max_bytes === undefined ? 0 : await this.table.storedBytes();
    for (let job = await this.table.longestFinished(); job; job = await this.table.longestFinished()) {
      const isSurplus = total > (max_bytes ?? Infinity) && job.finishedAt <= sparedAfter;
      if (!isSurplus && !this.hasExpired(job)) return;
      await this.remove(job.id);
      total -= job.bytes;
    }
  }
}
