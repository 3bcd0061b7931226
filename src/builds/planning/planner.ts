import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { nameKey } from "../../build2/name.js";
import { chunksOf, forKeys } from "../../platform/db/chunks.js";
import { lockName } from "../../platform/db/portable.js";
import { type PackageSpec, parseSpec } from "../package-spec.js";
import type { BuildDatabase } from "../tables.js";
import { lockTenant } from "../tenants.js";
import { PLANNING_BATCH, type Planning, planJobs } from "./jobs.js";
import { dependenciesFirst } from "./order.js";
import { addPackages, type NewPackage, removePackages } from "./packages.js";
import type { BuildSelector } from "./selector.js";

/** Positions must become visible in their order, so one transaction plans at a time. */
export const PLANNING_LOCK = "build planning";

export interface TaskRepository {
  readonly url: string;
  readonly type: string;
  /** The canonical name. */
  readonly name: string;
  /** Of its certificate, if it is signed. */
  readonly fingerprint?: string | undefined;
}

export interface TenantSettings {
  readonly id: string;
  readonly repository?: TaskRepository;
  /** The breakpoint. */
  readonly interactive?: string | undefined;
  readonly isPrivate?: boolean | undefined;
}

export interface PublishedPackage {
  readonly name: string;
  readonly version: string;
  readonly section: string;
  readonly checksum: string;
  /** Called only for a package that is not known yet. `undefined` if its manifest cannot be read. */
  spec(): PackageSpec | undefined;
}

export interface PublishedChanges {
  readonly added: readonly PublishedPackage[];
  readonly removed: readonly PublishedPackage[];
  /** `added` is all that there is. */
  readonly complete: boolean;
}

function identityOf(known: { name: string; version: string; section: string | null; checksum: string | null }): string {
  return [nameKey(known.name), known.version, known.section, known.checksum].join("/");
}

async function readSpecs(packages: readonly PublishedPackage[]): Promise<NewPackage[]> {
  const read: NewPackage[] = [];
  for (const batch of chunksOf(packages, PLANNING_BATCH)) {
    for (const published of batch) {
      const spec = published.spec();
      if (spec) read.push({ spec, isRequested: true, section: published.section, checksum: published.checksum });
    }
    await yieldToEventLoop();
  }
  return read;
}

/** Everything that adds or removes jobs. */
export class Planner {
  constructor(
    private readonly database: BuildDatabase,
    private readonly selector: BuildSelector,
  ) {}

  /** All or nothing. If the tenant exists, nothing changes. */
  async createTenant(settings: TenantSettings, packages: readonly NewPackage[]): Promise<void> {
    await this.database.transaction().execute(async (transaction) => {
      await lockName(transaction, PLANNING_LOCK);
      const tenant = await transaction
        .insertInto("build_tenants")
        .values({
          id: settings.id,
          repository_url: settings.repository?.url ?? null,
          repository_type: settings.repository?.type ?? null,
          repository_name: settings.repository?.name ?? null,
          fingerprint: settings.repository?.fingerprint ?? null,
          interactive: settings.interactive ?? null,
          is_private: Number(settings.isPrivate ?? false),
          created_at: Date.now(),
        })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      if (tenant) await addPackages({ transaction, tenant, selector: this.selector }, packages);
    });
  }

  /** Follows the repository. Safe to repeat, to interrupt, and to run on several servers at once. */
  async syncPublished({ added, removed, complete }: PublishedChanges, signal?: AbortSignal): Promise<void> {
    if (complete) await this.createTenant({ id: "" }, []);
    const known = await this.loadPublished(complete ? undefined : [...added, ...removed]);
    const wanted = new Set(added.map(identityOf));
    const gone = (complete ? [...known.keys()] : removed.map(identityOf)).filter((identity) => !wanted.has(identity));
    const goneIds = gone.flatMap((identity) => known.get(identity) ?? []);
    await this.inBatches("", goneIds, removePackages, signal);

    const fresh = await readSpecs(added.filter((published) => !known.has(identityOf(published))));
    await this.inBatches(
      "",
      dependenciesFirst(fresh, ({ spec }) => spec),
      addPackages,
      signal,
    );
  }

  /** Catches up with a changed buildtab. */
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
      .select(["id", "name", "version", "section", "checksum"])
      .where("tenant", "=", "");
    const rows = only
      ? await forKeys(
          only.map(({ name }) => nameKey(name)),
          (names) => all.where("name_key", "in", names).execute(),
        )
      : await all.execute();
    return new Map(rows.map((row) => [identityOf(row), row.id]));
  }

  /** One transaction a batch, so that tasks and results keep flowing in between. */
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
      // SQLite's connection is free only now, and requests must get a chance to ask for it.
      await yieldToEventLoop();
    }
  }
}
