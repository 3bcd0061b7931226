import { lstat, mkdir, readdir } from "node:fs/promises";
import path from "node:path";
import { allFinished, flushPath, makeDirectory } from "../../fsops/durable.js";
import { unlessMissing } from "../../fsops/system-error.js";
import type { Database } from "../../platform/db/database.js";
import { removeTree } from "../../sandbox/remove-tree.js";
import type { ServerConfig } from "../config/server.js";
import type { JobDirectories, JobRunner, RemoteJob } from "./job.js";
import { JobTable } from "./job-table.js";

/** Only directories with a name like this are ever removed, because the operator may keep other files beside them. */
const JOB_ID = /^(bld_[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})$/;

/** The size limit spares a job for this long after its end, so that its client can download the results. */
const GRACE_SECONDS = 60;

async function bytesUnder(directory: string): Promise<number> {
  let total = 0;
  for (const entry of (await unlessMissing(readdir(directory, { withFileTypes: true }))) ?? []) {
    const child = path.join(directory, entry.name);
    total += entry.isDirectory() ? await bytesUnder(child) : ((await unlessMissing(lstat(child)))?.size ?? 0);
  }
  return total;
}

/** Stores each job as a database row and a directory, until the job is deleted or expires. */
export class JobStore {
  readonly table: JobTable;

  constructor(
    database: Database,
    private readonly workspaceRoot: string,
    private readonly retention: ServerConfig["artifacts"],
  ) {
    this.table = new JobTable(database);
  }

  directoriesOf(id: string): JobDirectories {
    return { id, directory: path.join(this.retention.storage_root, id), workspace: path.join(this.workspaceRoot, id) };
  }

  /** Runs at start-up. Removes every workspace, and the directories of requests that were never accepted. */
  async sweep(): Promise<void> {
    const known = await this.table.ids();
    for (const root of [this.workspaceRoot, this.retention.storage_root]) {
      await makeDirectory(root, 0o755);
      const stale = (await readdir(root)).filter((id) => root === this.workspaceRoot || !known.has(id));
      for (const id of stale.filter((name) => JOB_ID.test(name))) await removeTree(path.join(root, id));
    }
  }

  async makeDirectories({ directory, workspace }: JobDirectories): Promise<void> {
    await allFinished([directory, workspace].map((place) => mkdir(place, { recursive: true, mode: 0o700 })));
  }

  async removeDirectories({ directory, workspace }: JobDirectories): Promise<void> {
    await allFinished([removeTree(directory), removeTree(workspace)]);
  }

  async add(job: RemoteJob): Promise<void> {
    await allFinished([flushPath(this.directoriesOf(job.id).directory), flushPath(this.retention.storage_root)]);
    await this.table.insert(job);
  }

  /**
   * Records a job's end, and only then lets its runner delete the uploads. In the other order, a crash in between would
   * leave a job that runs again without them.
   */
  async finish(job: RemoteJob, runner: JobRunner | undefined): Promise<void> {
    const directories = this.directoriesOf(job.id);
    const save = async (): Promise<void> => this.table.update(job, await bytesUnder(directories.directory));
    await save();
    if (!runner?.release) return;
    await runner.release(directories);
    await save();
  }

  async find(tenant: string, id: string): Promise<RemoteJob | undefined> {
    const job = JOB_ID.test(id) ? await this.table.find(tenant, id) : undefined;
    return job && !this.hasExpired(job) ? job : undefined;
  }

  hasExpired({ finishedAt }: Pick<RemoteJob, "finishedAt">): boolean {
    const { ttl_sec } = this.retention;
    return ttl_sec !== undefined && finishedAt !== undefined && finishedAt + ttl_sec * 1000 <= Date.now();
  }

  /** Deletes the row first. After a crash in between, `sweep` removes the directory; a row without files would stay. */
  async remove(id: string): Promise<void> {
    await this.table.remove(id);
    await this.removeDirectories(this.directoriesOf(id));
  }

  /** Removes the expired jobs, then the oldest until the rest fit the size cap. */
  async collect(): Promise<void> {
    const { ttl_sec, max_bytes, gc_interval_sec } = this.retention;
    if (ttl_sec === undefined && max_bytes === undefined) return;
    const sparedAfter = Date.now() - Math.min(GRACE_SECONDS, gc_interval_sec) * 1000;
    let total = max_bytes === undefined ? 0 : await this.table.storedBytes();
    for (let job = await this.table.oldestFinished(); job; job = await this.table.oldestFinished()) {
      const isSurplus = total > (max_bytes ?? Infinity) && job.finishedAt <= sparedAfter;
      if (!isSurplus && !this.hasExpired(job)) return;
      await this.remove(job.id);
      total -= job.bytes;
    }
  }
}
