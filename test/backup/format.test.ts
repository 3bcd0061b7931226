import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { restoreBackup } from "../../src/backup/restore.js";
import { openBrepDatabase } from "../../src/site/database.js";
import { tarOf } from "../repository/bindist/uploads.js";
import { seeded, sha256 } from "../repository/support.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite } from "../support/site.js";
import { backUp } from "./support.js";

/** A backup in format 1, made as the manual describes it. Every release must read this, so it must not be updated. */
async function formatOne({ head = {}, summary = {}, entries = {} } = {}) {
  const settings = [
    { name: "state-dir", value: "", path: "state" },
    { name: "upload-data", value: "logs=", path: "upload-data-logs" },
  ];
  const bytes = await tarOf({
    "backup.json": JSON.stringify({ format: 1, started: "2026-01-02T03:04:05.000Z", settings, ...head }),
    "site/upload-data-logs/kept/log": "text",
    "site/upload-data-logs/removed/log": "te",
    "database/tokens/000001.jsonl": '{"sha256":"ab","name":"ci","scopes":"ci","created":1,"expires":null}\n',
    ...entries,
    "summary.json": JSON.stringify({
      migrations: ["001-sessions", "002-tokens"],
      tables: [{ name: "tokens", rows: 1, lastId: 0 }],
      withdrawn: ["upload-data-logs/removed"],
      ...summary,
    }),
    "backup.sha256": `${"0".repeat(64)}\n`,
  });
  bytes.write(sha256(bytes.subarray(0, -1536)), bytes.length - 1536);
  return bytes;
}

function restoreBytes(bytes) {
  const parent = scratchDirectory({ "site.tar": bytes });
  const directory = path.join(parent, "site");
  const outcome = restoreBackup(path.join(parent, "site.tar"), directory, { signal: new AbortController().signal });
  return { parent, directory, outcome };
}

test("format 1 is restored", async () => {
  const { directory, outcome } = restoreBytes(await formatOne());

  expect(await outcome).toEqual({ started: "2026-01-02T03:04:05.000Z", problems: [] });
  expect(fs.readdirSync(path.join(directory, "upload-data-logs"))).toEqual(["kept"]);
  expect(fs.readFileSync(path.join(directory, "brep.conf"), "utf8")).toContain("upload-data logs=upload-data-logs\n");
  const database = await openBrepDatabase({ stateDirectory: path.join(directory, "state") });
  expect((await sql`select name, created from tokens`.execute(database)).rows).toEqual([{ name: "ci", created: 1 }]);
  await database.destroy();
});

test("a backup that is cut, extended or altered anywhere is refused before anything is written", async () => {
  const whole = await formatOne();
  const random = seeded("altered");
  const damaged = [Buffer.concat([whole, Buffer.alloc(512)]), Buffer.concat([whole, whole])];
  for (let block = 0; block < whole.length; block += 512) {
    for (const offset of [block + Math.floor(random() * 64), block + Math.floor(random() * 512)]) {
      const altered = Buffer.from(whole);
      altered[offset] ^= 1 << Math.floor(random() * 8);
      damaged.push(altered, whole.subarray(0, offset));
    }
    damaged.push(whole.subarray(0, block));
  }
  for (const bytes of damaged) {
    const { parent, outcome } = restoreBytes(bytes);
    const { mtimeNs } = fs.statSync(parent, { bigint: true });
    await expect(outcome).rejects.toThrow(/^unable to restore \S+: /);
    expect([fs.readdirSync(parent), fs.statSync(parent, { bigint: true }).mtimeNs]).toEqual([["site.tar"], mtimeNs]);
  }
});

test.for([
  [{ head: { format: 2 } }, "it has format 2, which needs a newer brep"],
  [{ summary: { migrations: ["999-later"] } }, "its database needs a newer brep (migration 999-later)"],
  [{ summary: { tables: [{ name: "tokens", rows: 2, lastId: 0 }] } }, "the table tokens got 1 of 2 rows"],
  [{ entries: { "site/../outside": "text" } }, "leads outside the archive"],
])("a backup with %j is refused, and leaves nothing", async ([change, message]) => {
  const { parent, outcome } = restoreBytes(await formatOne(change));
  await expect(outcome).rejects.toThrow(message);
  expect(fs.readdirSync(parent)).toEqual(["site.tar"]);
});

test("tar and sha256sum can check a backup, as the manual says", async (context) => {
  needs(context, "tar", "sha256sum");
  const file = await backUp(createSite());
  const { stdout } = await execa("sh", ["-ec", 'head -c -1536 "$0" | sha256sum; tar -xOf "$0" backup.sha256', file]);
  expect(stdout).toMatch(/^([\da-f]{64}) {2}-\n\1$/);
});
