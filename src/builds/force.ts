import type { BuildKey } from "../build2/protocol/session.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Buildtab } from "./buildtab.js";
import { isRunning, lockBuild } from "./records.js";
import type { BuildDatabase } from "./tables.js";
import { noteChange } from "./tenants.js";

export const buildExpired = (why: string): Refusal => new Refusal(404, `package build configuration expired: ${why}`);

/** Forces a rebuild. Resolves to `false` if one had been forced already. */
export async function forceRebuild(database: BuildDatabase, buildtab: Buildtab, key: BuildKey): Promise<boolean> {
  if (!buildtab.find(key.target, key.targetConfig)) throw buildExpired("no target configuration");
  return database.transaction().execute(async (transaction) => {
    const build = await lockBuild(transaction, key);
    if (!build) throw buildExpired("no package build");
    if (build.lane_id === null) throw buildExpired("its request is archived, or its package no longer asks for it");
    const phase = isRunning(build) ? "forcing" : "forced";
    await transaction.updateTable("builds").set({ phase, is_forced: 1 }).where("id", "=", build.id).execute();
    await noteChange(transaction, key.tenant);
    return build.phase !== phase;
  });
}
