import { forUpdate } from "../platform/db/portable.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { BuildDatabase, Row } from "./tables.js";

type Tenant = Row<"build_tenants">;

export function lockTenant(transaction: BuildDatabase, id: string): Promise<Tenant | undefined> {
  const tenant = transaction.selectFrom("build_tenants").selectAll().where("id", "=", id);
  return tenant.modifyEnd(forUpdate(transaction)).executeTakeFirst();
}

export async function credentialsOf(database: BuildDatabase, id: string): Promise<string | undefined> {
  const tenants = database.selectFrom("build_tenants").select("repository_credentials");
  return (await tenants.where("id", "=", id).executeTakeFirst())?.repository_credentials ?? undefined;
}

/** Records that a tenant's builds have changed, if a service such as a forge has to hear of that. */
export async function noteChange(transaction: BuildDatabase, id: string): Promise<void> {
  if (id === "") return;
  const tenant = transaction.selectFrom("build_tenants").select("id").where("id", "=", id);
  const served = tenant.where("service_type", "is not", null);
  await transaction.insertInto("build_changes").columns(["tenant"]).expression(served).execute();
}

/** Takes a tenant out of every queue. The caller must have locked it. */
export async function dequeueTenant(transaction: BuildDatabase, id: string): Promise<void> {
  await transaction.deleteFrom("build_arrivals").where("tenant", "=", id).execute();
  await transaction.deleteFrom("build_turns").where("tenant", "=", id).execute();
}

/** Stops handing out the tasks of a tenant, which the caller has locked. Running tasks may still send results. */
export async function archiveTenant(
  transaction: BuildDatabase,
  id: string,
  cause: NonNullable<Tenant["archive_cause"]>,
  reason: string | null = null,
): Promise<void> {
  const archived = { archived_at: Date.now(), archive_cause: cause, archive_reason: reason };
  await transaction.updateTable("build_tenants").set(archived).where("id", "=", id).execute();
  await transaction.updateTable("builds").set({ lane_id: null }).where("tenant", "=", id).execute();
  await dequeueTenant(transaction, id);
  await noteChange(transaction, id);
}

/** Cancels a CI request. Resolves to `false` if it was archived already. */
export function cancelTenant(database: BuildDatabase, id: string, reason: string): Promise<boolean> {
  return database.transaction().execute(async (transaction) => {
    // The tenant with the empty id holds the published packages, and cannot be canceled.
    if (id === "") throw new Refusal(400, "invalid CI request id");
    const tenant = await lockTenant(transaction, id);
    if (!tenant) throw new Refusal(400, "unknown CI request id");
    if (tenant.archived_at === null) await archiveTenant(transaction, id, "canceled", reason);
    return tenant.archived_at === null;
  });
}

/** Whether a CI request that can still be built has credentials for its repository. */
export async function hasPrivateRepository(database: BuildDatabase): Promise<boolean> {
  const live = database.selectFrom("build_tenants").select("id").where("archived_at", "is", null);
  const guarded = live.where("repository_credentials", "is not", null).where("relay_path", "is", null);
  return (await guarded.limit(1).executeTakeFirst()) !== undefined;
}
