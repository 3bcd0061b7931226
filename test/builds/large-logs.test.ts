import { createHash } from "node:crypto";
import { text } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { sql } from "kysely";
import { expect } from "vitest";
import { keyOf, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";

/** Text that hardly compresses, and is the same on every run. */
const noise = (seed, megabytes) =>
  createHash("shake256", { outputLength: megabytes * 750_000 })
    .update(seed)
    .digest("base64")
    .replace(/.{100}/g, "$&\n");

const logsOf = (logs) =>
  Object.fromEntries([
    ...Object.keys(logs).map((name) => [`${name}-status`, "success"]),
    ...Object.entries(logs).map(([name, log]) => [`${name}-log`, log]),
  ]);

async function start(config) {
  const site = await startBuildSite({ ...config, "build-forced-rebuild-timeout": 0 });
  await site.queue("t1", ["liba\nbuilds: linux"]);
  const task = await site.take();
  const { database, queries } = await site.builds();
  return {
    site,
    task,
    database,
    // A failed comparison of megabytes would be unreadable, so the answer is a boolean.
    holds: async (operation, log) => (await text((await queries.logs(keyOf(task))).read(operation))) === log,
    async sizes(table) {
      const { rows } = await sql`select length(gzip) as size from ${sql.table(table)}`.execute(database);
      return rows.map(({ size }) => size);
    },
  };
}

testOnBothDatabases("a large log is stored in small parts, which go when it is replaced", async ({ config }) => {
  const { site, task, holds, sizes } = await start(config);
  const logs = { configure: noise("a", 0.5), update: noise("b", 3), test: noise("c", 0.5), install: "short\n" };
  const refused = await site.report(task, "success", { ...logsOf(logs), "late-log": "has no status" });
  expect(refused.status).toBe(400);

  expect((await site.report(task, "success", logsOf(logs))).status).toBe(200);

  for (const [operation, log] of Object.entries(logs)) expect(await holds(operation, log), operation).toBe(true);
  const stored = [...(await sizes("build_logs")), ...(await sizes("build_log_parts"))];
  expect(Math.max(...stored)).toBeLessThan(600_000);
  expect(stored.reduce((sum, size) => sum + size)).toBeLessThan(3_300_000);

  const force = "build-force&pn=liba&pv=1.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0&reason=r";
  await site.fetch(`@t1?${force}`);
  let again;
  await expect.poll(async () => (again = await site.take())).toBeDefined();
  await site.report(again, "success", logsOf({ update: "again\n" }));
  expect([await holds("update", "again\n"), await sizes("build_log_parts")]).toEqual([true, []]);
});

testOnBothDatabases("logs that an earlier release stored whole are split, and read the same", async ({ config }) => {
  const { site, task, database, holds, sizes } = await start(config);
  await site.report(task, "success", logsOf({ update: "", test: "short\n" }));
  await site.server.stop();
  const log = noise("old", 4);
  for (const statement of [
    sql`update build_logs set gzip = ${gzipSync(log)} where operation = 'update'`,
    ...["live_logs", "build_log_parts", "build_manifests"].map((table) => sql`drop table ${sql.table(table)}`),
    sql`alter table build_logs drop column parts_id`,
    sql`alter table build_logs drop column parts`,
    sql`delete from migrations where name = '007-logs'`,
  ]) {
    await statement.execute(database);
  }

  await site.start();

  expect([await holds("update", log), await holds("test", "short\n")]).toEqual([true, true]);
  expect(Math.max(...(await sizes("build_logs")), ...(await sizes("build_log_parts")))).toBeLessThan(600_000);
  expect((await site.fetch("@t1")).status).toBe(200);
});
