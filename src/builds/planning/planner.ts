import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { sql } from "kysely";
import { nameKey } from "../../build2/name.js";
import { chunksOf, forKeys } from "../../platform/db/chunks.js";
import { lockName } from "../../platform/db/portable.js";
import { splitCredentials } from "../../platform/net/credentials.js";
import { forEachYielding, yieldIfDue } from "../../platform/process/yielding.js";
import { type PackageSpec, parseSpec } from "../package-spec.js";
import type { BuildDatabase } from "../tables.js";
import { lockTenant } from "../tenants.js";
import { PLANNING_BATCH, type Planning, planJobs } from "./jobs.js";
import { dependenciesFirst } from "./order.js";
import { addPackages, type NewPackage, removePackages } from "./packages.js";
import type { BuildSelector } from "./selector.js";

/**
 * Only one transaction plans at a time. Otherwise a job could be committed after one with a higher position, and a
 * toolchain that had already passed that position would never see it.
 */
export const PLANNING_LOCK = "build planning";

/** The queued packages are compared with the repository in pieces of this many. */
const READING_BATCH = 1000;

export interface TaskRepository {
  readonly url: string;
  readonly type: string;
  /** The repository's canonical name. */
  readonly name: string;
  /** The fingerprint of the repository's certificate, if it is signed. */
  readonly fingerprint?: string | undefined;
}

export interface TenantSettings {
  readonly id: string;
  readonly repository?: TaskRepository;
  /** The breakpoint at which an interactive build stops. */
  readonly interactive?: string | undefined;
  readonly isPrivate?: boolean | undefined;
  /** The third-party service that started the request. */
  readonly service?: { readonly type: string; readonly id: string; readonly data: string | undefined } | undefined;
  /** Whether the code comes from a fork. */
  readonly isUntrusted?: boolean | undefined;
  /** Where on this server agents fetch the repository, and the `USER:PASSWORD` that they need there. */
  readonly relay?: { readonly path: string; readonly pass: string } | undefined;
}

export interface PublishedPackage {
  readonly name: string;
  readonly version: string;
  readonly section: string;
  readonly checksum: string;
  /** Reads the manifest, or returns `undefined` if that fails. It is called only for packages that are not queued. */
  spec(): PackageSpec | undefined;
}

interface PublishedChanges {
  readonly added: readonly PublishedPackage[];
  readonly removed: readonly PublishedPackage[];
  /** Whether `added` lists the whole repository, so that any other queued package must be removed. */
  readonly complete: boolean;
}

function identityOf(known: { name: string; version: string; section: string | null; checksum: string | null }): string {
  return [nameKey(known.name), known.version, known.section, known.checksum].join("/");
}

async function readSpecs(packages: readonly PublishedPackage[]): Promise<NewPackage[]> {
  const read: NewPackage[] = [];
  await forEachYielding(packages, (published) => {
    const spec = published.spec();
    if (spec) read.push({ spec, isRequested: true, section: published.section, checksum: published.checksum });
  });
  return read;
}

/**
 * Turns packages into jobs. When packages arrive or the buildtab changes, it evaluates each package's build rules and
 * stores one job for every configuration to build, dependencies first. Handing out a task then needs no rules.
 */
export class Planner {
  constructor(
    private readonly database: BuildDatabase,
    private readonly selector: BuildSelector,
  ) {}

  /** Stores a tenant and queues its packages in one transaction. If the tenant exists, nothing changes. */
  async createTenant(settings: TenantSettings, packages: readonly NewPackage[]): Promise<void> {
    const location = settings.repository && splitCredentials(settings.repository.url);
    await this.database.transaction().execute(async (transaction) => {
      await lockName(transaction, PLANNING_LOCK);
      const tenant = await transaction
        .insertInto("build_tenants")
        .values({
          id: settings.id,
          repository_url: location?.url ?? null,
          repository_credentials: settings.relay?.pass ?? location?.credentials ?? null,
          repository_type: settings.repository?.type ?? null,
          repository_name: settings.repository?.name ?? null,
          fingerprint: settings.repository?.fingerprint ?? null,
          interactive: settings.interactive ?? null,
          is_private: Number(settings.isPrivate ?? false),
          service_type: settings.service?.type ?? null,
          service_id: settings.service?.id ?? null,
          service_data: settings.service?.data ?? null,
          is_untrusted: Number(settings.isUntrusted ?? false),
          relay_path: settings.relay?.path ?? null,
          created_at: Date.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      if (tenant) await addPackages({ transaction, tenant, selector: this.selector }, packages);
    });
  }

  /**
   * Applies the repository's changes to the queue. It is safe to repeat, to interrupt and to run on several servers.
   */
  async syncPublished({ added, removed, complete }: PublishedChanges, signal?: AbortSignal): Promise<void> {
    if (complete) await this.createTenant({ id: "" }, []);
    const known = await this.loadPublished(complete ? undefined : [...added, ...removed]);
    const gone = new Set(complete ? known.values() : removed.flatMap((each) => known.get(identityOf(each)) ?? []));
    const unknown: PublishedPackage[] = [];
    await forEachYielding(added, (published) => {
      const id = known.get(identityOf(published));
      if (id === undefined) unknown.push(published);
      else gone.delete(id);
    });
    await this.inBatches("", [...gone], removePackages, signal);

    const fresh = await readSpecs(unknown);
    const ordered = dependenciesFirst(fresh, ({ spec }) => spec);
    await this.inBatches("", ordered, addPackages, signal);
  }

  /** Plans again every package whose jobs were made from a different buildtab. */
  async replan(): Promise<void> {
    const outdated = this.database.selectFrom("build_packages").where("plan", "!=", this.selector.digest);
    const live = this.database.selectFrom("build_tenants").select("id").where("archived_at", "is", null);
    for (const { tenant } of await outdated.select("tenant").distinct().where("tenant", "in", live).execute()) {
      const rows = await outdated.select(["id", "spec"]).where("tenant", "=", tenant).orderBy("id").execute();
      const specs = rows.map(({ id, spec }) => ({ id, spec: parseSpec(spec) }));
      const ids = dependenciesFirst(specs, ({ spec }) => spec).map(({ id }) => id);
      await this.inBatches(tenant, ids, async (planning, batch) => {
        const current = planning.transaction.selectFrom("build_packages").selectAll().where("id", "in", batch);
        await planJobs(planning, await current.orderBy("id").execute());
      });
    }
  }

  private async loadPublished(only: readonly PublishedPackage[] | undefined): Promise<Map<string, number>> {
    const all = this.database
      .selectFrom("build_packages")
      .select(["id", "name", "name_key", "version", "version_key", "section", "checksum"])
      .where("tenant", "=", "");
    if (only) {
      const names = only.map(({ name }) => nameKey(name));
      const rows = await forKeys(names, (keys) => all.where("name_key", "in", keys).execute());
      return new Map(rows.map((row) => [identityOf(row), row.id]));
    }

    // Receiving every row at once would hold up the event loop, even if another thread read them.
    const ids = new Map<string, number>();
    const first = all.orderBy("name_key").orderBy("version_key").limit(READING_BATCH);
    for (let rows = await first.execute(), last = rows.at(-1); last; last = rows.at(-1)) {
      for (const row of rows) ids.set(identityOf(row), row.id);
      await yieldIfDue();
      rows = await first
        .where(sql<boolean>`(name_key, version_key) > (${last.name_key}, ${last.version_key})`)
        .execute();
    }
    return ids;
  }

  /** Runs `work` in one transaction for each batch, so that agents can be served in between. */
  private async inBatches<Item>(
    tenantId: string,
    items: readonly Item[],
    work: (planning: Planning, batch: Item[]) => Promise<void>,
    signal?: AbortSignal,
  ): Promise<void> {
    for (const batch of chunksOf(items, PLANNING_BATCH)) {
      if (signal?.aborted) return;
      await this.database.transaction().execute(async (transaction) => {
        await lockName(transaction, PLANNING_LOCK);
        const tenant = await lockTenant(transaction, tenantId);
        if (tenant?.archived_at === null) await work({ transaction, tenant, selector: this.selector }, batch);
      });
      // SQLite has one connection, so pause here to let waiting requests use it.
      await yieldToEventLoop();
    }
  }
}
