import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { migrate } from "../../../src/platform/db/migrate.js";
import { columnTypes } from "../../../src/platform/db/portable.js";
import { openBrepDatabase } from "../../../src/site/database.js";
import { MIGRATIONS } from "../../../src/site/migrations/list.js";
import { PROJECT } from "../../support/brep.js";
import { testOnBothDatabases } from "../../support/databases.js";
import { scratchDirectory } from "../../support/scratch.js";

async function withThings(database) {
  const { id, text, bytes } = columnTypes(database);
  await sql`create table things (id ${id}, label ${text} unique, amount bigint, data ${sql.raw(bytes)})`.execute(
    database,
  );
  return database;
}
const labels = async (database) =>
  (await database.selectFrom("things").select("label").orderBy("label").execute()).map((row) => row.label);

testOnBothDatabases("values come back as they went in", async ({ open }) => {
  const database = await withThings(await open());
  const rows = [
    { label: "é😀", amount: 2 ** 53 - 1, data: Buffer.from([0, 255]) },
    { label: "a\0b", amount: true, data: null },
  ];

  const ids = await database.insertInto("things").values(rows).returning("id").execute();

  expect(ids).toEqual([{ id: 1 }, { id: 2 }]);
  expect(await database.selectFrom("things").selectAll().orderBy("id").execute()).toEqual([
    { id: 1, ...rows[0] },
    { id: 2, label: "a\uFFFDb", amount: 1, data: null },
  ]);
  const byBytes = database.selectFrom("things").where("data", "=", new Uint8Array([0, 255]));
  expect(await byBytes.select((row) => row.fn.countAll().as("count")).execute()).toEqual([{ count: 1 }]);
  expect((await database.updateTable("things").set({ amount: 0 }).executeTakeFirst()).numUpdatedRows).toBe(2n);
  expect((await database.deleteFrom("things").where("id", "=", 9).executeTakeFirst()).numDeletedRows).toBe(0n);
});

testOnBothDatabases("a failed statement or transaction leaves nothing, and the next one works", async ({ open }) => {
  const database = await withThings(await open());
  const add = (on, label) => on.insertInto("things").values({ label }).execute();
  await add(database, "first");

  await expect(add(database, "first")).rejects.toThrow(/unique/i);
  await expect(database.insertInto("things").values({ label: "first" }).returning("id").execute()).rejects.toThrow();
  const failing = database.transaction().execute(async (transaction) => {
    await add(transaction, "lost");
    await add(transaction, "first");
  });
  await expect(failing).rejects.toThrow(/unique/i);
  await add(database, "second");

  expect(await labels(await open())).toEqual(["first", "second"]);
});

testOnBothDatabases("a writer waits for another connection while the event loop runs", async ({ open }) => {
  const [first, second] = [await withThings(await open()), await open()];
  let waiting;

  await first.transaction().execute(async (transaction) => {
    await transaction.insertInto("things").values({ label: "first" }).execute();
    waiting = second.insertInto("things").values({ label: "second" }).execute();
    await new Promise((resolve) => setTimeout(resolve, 50));
  });
  await waiting;

  expect(await labels(second)).toEqual(["first", "second"]);
});

testOnBothDatabases("processes that start at once migrate once and lose no write", async ({ open, options }) => {
  const script = `
    import { openBrepDatabase } from "./dist/site/database.js";
    import { lockName } from "./dist/platform/db/portable.js";
    const database = await openBrepDatabase(${JSON.stringify(options)});
    for (let i = 0; i < 25; i++) await database.transaction().execute(async (transaction) => {
      await lockName(transaction, "count");
      const count = (await transaction.selectFrom("sessions").select("stamp").execute()).length;
      const text = { stamp: "", tenant: "", project: "", repository_name: "", machine_name: "", machine_summary: "" };
      await transaction.insertInto("sessions").values({ build_key: count, opened_at: 0, ...text }).execute();
    });
    await database.destroy();`;

  await Promise.all([1, 2, 3, 4].map(() => execa("node", ["--input-type=module", "-e", script], { cwd: PROJECT })));

  expect(await (await open()).selectFrom("sessions").select("build_key").execute()).toHaveLength(100);
});

testOnBothDatabases("a failed migration is undone, and a newer schema is refused", async ({ open }) => {
  const database = await open();
  const endingWith = (migration) => new Map([...MIGRATIONS, ["999-things", migration]]);
  const broken = async (transaction) => {
    await withThings(transaction);
    throw new Error("halfway");
  };

  await expect(migrate(database, endingWith(broken))).rejects.toThrow("halfway");
  await migrate(database, endingWith(withThings));

  expect(await labels(database)).toEqual([]);
  await expect(open()).rejects.toThrow(/a newer release of brep has changed it \(migration 999-things\)/);
});

test("the SQLite file is private and its commits are flushed", async () => {
  const stateDirectory = path.join(scratchDirectory(), "new");
  const database = await openBrepDatabase({ stateDirectory });
  const { rows } = await sql`pragma synchronous`.execute(database);
  await database.destroy();

  expect(rows).toEqual([{ synchronous: 2 }]);
  expect(fs.statSync(path.join(stateDirectory, "brep.sqlite")).mode & 0o777).toBe(0o600);
});

test("after closing, the SQLite file alone holds everything", async () => {
  const [stateDirectory, backup] = [scratchDirectory(), scratchDirectory()];
  const database = await withThings(await openBrepDatabase({ stateDirectory }));
  await database.insertInto("things").values({ label: "kept" }).execute();
  await database.destroy();

  fs.copyFileSync(path.join(stateDirectory, "brep.sqlite"), path.join(backup, "brep.sqlite"));

  const restored = await openBrepDatabase({ stateDirectory: backup });
  expect(await labels(restored).finally(() => restored.destroy())).toEqual(["kept"]);
});

test("a database that cannot be opened is named, without its password", async () => {
  const stateDirectory = scratchDirectory({ "brep.sqlite": "some other file\n".repeat(64) });
  const url = `postgresql://brep:hunter2@localhost/builds?host=${stateDirectory}`;

  await expect(openBrepDatabase({ stateDirectory })).rejects.toThrow(/brep\.sqlite: file is not a database/);
  await expect(openBrepDatabase({ stateDirectory, url })).rejects.toThrow(
    /^unable to open the database postgresql:\/\/localhost\/builds: connect ENOENT/,
  );
});
