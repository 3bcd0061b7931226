import { v4 as uuid } from "uuid";
import type { Delivery, ForgeEvent, ForgeRepository } from "./forge.js";
import { parseRun } from "./run.js";
import type { ForgeDatabase } from "./tables.js";

/** `bdep publish` pushes to this branch, which holds no packages. */
const isControlBranch = (event: ForgeEvent): boolean =>
  event.kind === "head" && event.ref === "refs/heads/build2-control";

/** Stores a webhook's events durably, unless that delivery has been stored before. Resolves to how many are new. */
export async function storeDelivery(
  database: ForgeDatabase,
  forge: string,
  { id, events }: Delivery,
  site: string,
): Promise<number> {
  const [name, now] = [id || uuid(), Date.now()];
  const rows = events
    .filter((event) => !isControlBranch(event))
    .map((event, index) => ({ delivery: `${name}/${index + 1}`, event: JSON.stringify(event) }))
    .map((row) => ({ ...row, forge, site, received_at: now, due_at: now }));
  if (rows.length === 0) return 0;
  const insert = database.insertInto("forge_events").values(rows);
  return (
    await insert
      .onConflict((conflict) => conflict.doNothing())
      .returning("id")
      .execute()
  ).length;
}

export async function repositoriesWithRun(
  database: ForgeDatabase,
  forge: string,
  id: string,
  commit: string,
): Promise<ForgeRepository[]> {
  const runs = database.selectFrom("forge_runs").selectAll().where("forge", "=", forge);
  const rows = await runs.where("repository_id", "=", id).where("commit_id", "=", commit).execute();
  return rows.map((row) => parseRun(row).event.repository);
}
