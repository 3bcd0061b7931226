import fs from "node:fs";
import path from "node:path";
import { sql } from "kysely";
import { expect, onTestFinished, test } from "vitest";
// A worker thread cannot load TypeScript, so these tests use the built code.
import { openBrepDatabase } from "../../../dist/site/database.js";
import { scratchDirectory } from "../../support/scratch.js";

async function open(stateDirectory = scratchDirectory()) {
  const database = await openBrepDatabase({ stateDirectory, readsInThread: true });
  onTestFinished(() => database.destroy());
  await sql`create table things (label text, data blob)`.execute(database);
  return database;
}
const read = (database, work) => database.transaction().setAccessMode("read only").execute(work);
const things = (database) => database.selectFrom("things").selectAll().execute();
const add = (database, thing) => database.insertInto("things").values(thing).execute();

test("a read-only transaction keeps its snapshot, and holds up no write", async () => {
  const database = await open();
  const first = { label: "é", data: Buffer.from([0, 255]) };
  await add(database, first);

  const seen = await read(database, async (snapshot) => {
    const before = await things(snapshot);
    await add(database, { label: "later" });
    return [
      before,
      await snapshot.selectFrom("things").selectAll().where("data", "=", first.data).execute(),
      await things(snapshot),
    ];
  });

  expect(seen).toEqual([[first], [first], [first]]);
  expect(await read(database, things)).toHaveLength(2);
});

test("a failed read names its cause, and the next one works", async () => {
  const database = await open();

  await expect(read(database, (snapshot) => add(snapshot, { label: "x" }))).rejects.toMatchObject({
    code: "SQLITE_READONLY",
  });
  await expect(read(database, (snapshot) => sql`select * from absent`.execute(snapshot))).rejects.toThrow(
    "no such table: absent",
  );
  expect(await Promise.all([read(database, things), read(database, things)])).toEqual([[], []]);
});

test("the reader does not create a missing database, and starts again once it is back", async () => {
  const directory = scratchDirectory();
  const database = await open(directory);
  const file = path.join(directory, "brep.sqlite");
  fs.renameSync(file, `${file}.away`);

  await expect(read(database, things)).rejects.toThrow(`the database ${file} is missing`);
  expect(fs.existsSync(file)).toBe(false);

  fs.renameSync(`${file}.away`, file);
  expect(await read(database, things)).toEqual([]);
});
