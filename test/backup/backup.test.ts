import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { openDatabase } from "../../src/platform/db/database.js";
import { appliedMigrations } from "../../src/platform/db/migrate.js";
import { lastId, listTables } from "../../src/platform/db/rows.js";
import { openBrepDatabase } from "../../src/site/database.js";
import { MIGRATIONS } from "../../src/site/migrations/list.js";
import { archiveOf, FILE, treeOf } from "../repository/bindist/uploads.js";
import { fetchable, IDENTITY, openHere, PUBLISH, run, sha256, submit } from "../repository/support.js";
import { agentKey } from "../support/agent-key.js";
import { brep, MAIN } from "../support/brep.js";
import { createBuildSite } from "../support/builds.js";
import { postgresUrl, testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { CI, createSite, UPLOAD } from "../support/site.js";
import { backUp, restore, restoredSite } from "./support.js";

/** Every table's rows and last id. */
async function contentsOf(options) {
  const database = await openBrepDatabase(options);
  const contents = {};
  for (const table of await listTables(database)) {
    const { rows } = await sql`select * from ${sql.table(table)}`.execute(database);
    contents[table] = { rows: rows.map((row) => JSON.stringify(row)).sort(), lastId: await lastId(database, table) };
  }
  await database.destroy();
  return contents;
}

testOnBothDatabases(
  "a running site is restored elsewhere, into either database, and works without the original",
  async ({ config, options, context }) => {
    needs(context, "openssl");
    const agent = agentKey();
    const site = createBuildSite(
      {
        ...config,
        ...PUBLISH,
        ...CI,
        ...UPLOAD,
        host: "https://pkg.example.org",
        conf: "more/pages.conf",
        "build-bot-agent-keys": agent.directory,
        "upload-handler": "bindist=builtin:bindist",
        "upload-handler-argument": "bindist=$SITE/binaries",
        "bindist-root": "binaries",
        "ci-email": "admin@example.org",
      },
      {
        "more/pages.conf": "# Ours.\nci-form form.xhtml\nsearch-title \"'Tide' \"\n",
        "more/form.xhtml": "<form>Our own form</form>",
        "bin/sendmail": "#!/bin/sh\nexit 75\n",
      },
    );
    await run(site, "repo", "key", ...IDENTITY);
    await site.start();
    await site.queue("gone", ["libgone"]);
    await site.queue("kept", ["libtide"]);
    await sql`delete from build_tenants where id = 'gone'`.execute((await site.builds()).database);
    const taken = await site.take({ fingerprint: agent.fingerprint });
    const challenge = agent.sign(taken.challenge);
    const upload = async (to, { session }, signature, content) => {
      const archive = await archiveOf({ files: { [FILE]: content } });
      const form = { session, challenge: signature, instance: "archive", sha256sum: sha256(archive) };
      return (await to.post("@kept?upload=bindist", { ...form, archive: new File([archive], "a.tar") })).status;
    };
    expect(await upload(site, taken, challenge, "binary")).toBe(200);
    await site.report(taken, "error", { "update-status": "error", "update-log": "no tide ✗" }, { challenge });
    const running = await site.take({ fingerprint: agent.fingerprint, "toolchain-name": "other" });
    expect((await submit(site, "libone/1.0.0")).status).toBe(200);
    const { reference } = await site.post("?ci", { repository: "https://git.example.org/a.git#main" });
    await expect.poll(async () => (await site.summary("")).total).toBeGreaterThan(0);

    const file = await backUp(site);

    expect(fs.statSync(file).mode & 0o777).toBe(0o600);
    await site.server.stop();
    const original = { tables: await contentsOf(options), binaries: treeOf(site.path("binaries")) };
    const mail = fs.readdirSync(path.join(options.stateDirectory, "mail"));
    expect([mail.length, original.tables.build_logs.rows.length]).toEqual([1, 1]);
    for (const name of ["more", "buildtab", "binaries", "repository", agent.directory]) {
      fs.rmSync(path.resolve(site.directory, name), { recursive: true });
    }
    for (const url of [undefined, await postgresUrl(context)]) {
      const copy = await restoredSite(file, url);
      expect(await contentsOf({ stateDirectory: copy.path("state"), url })).toEqual(original.tables);
      expect(treeOf(copy.path("bindist"))).toEqual(original.binaries);
      expect(copy.list("state/mail")).toEqual(mail);
      expect(copy.list("ci-data")).toEqual([reference]);
      expect(copy.read("original-configuration/pages.conf")).toContain("# Ours.");
      expect(copy.read("brep.conf")).toContain("search-title \"'Tide' \"\n");
      expect(copy.read("brep.conf")).not.toContain(site.directory);

      await copy.start({ env: { PATH: site.env.PATH } });
      expect(await (await copy.fetch("?ci", { headers: { accept: "text/html" } })).text()).toContain("Our own form");
      expect((await submit(copy, "libtwo/1.0.0")).status).toBe(200);
      expect(fetchable(copy)).toEqual(["libone/1.0.0", "libtwo/1.0.0"]);
      expect(await upload(copy, running, agent.sign(running.challenge), "newer")).toBe(200);
      expect(fs.existsSync(site.path("binaries"))).toBe(false);
      await copy.server.stop();
    }
  },
  300_000,
);

test("only settled requests are in a backup, with their times", async () => {
  const result = (status) => `: 1\nstatus: ${status}\nmessage: done\n`;
  const site = createSite(PUBLISH, {
    "submit-data/aaaaaaaaaaaa/result.manifest": result(200),
    "submit-data/bbbbbbbbbbbb.fail.1/.hidden": "",
    "submit-data/cccccccccccc/request.manifest": ": 1\n",
    "submit-data/dddddddddddd/result.manifest": result(500),
    "submit-data/.tmp/draft-1/result.manifest": result(200),
    "submit-data/lost+found/result.manifest": result(200),
  });
  fs.utimesSync(site.path("submit-data/aaaaaaaaaaaa/result.manifest"), 1e9, 1e9);

  const copy = await restoredSite(await backUp(site));

  expect(treeOf(copy.path("submit-data"))).toEqual(["aaaaaaaaaaaa/result.manifest", "bbbbbbbbbbbb.fail.1/.hidden"]);
  expect(fs.statSync(copy.path("submit-data/aaaaaaaaaaaa/result.manifest")).mtimeMs).toBe(1e12);
  expect(fs.existsSync(site.path("state"))).toBe(false);
});

test("an older database is backed up as it is, and upgraded when it is restored", async () => {
  const site = createSite();
  const older = await openDatabase({ stateDirectory: site.path("state") }, new Map([...MIGRATIONS].slice(0, 2)));
  await sql`insert into tokens values ('ab', 'ci', 'ci', 1, null)`.execute(older);

  const copy = await restoredSite(await backUp(site));

  expect(await appliedMigrations(older)).toHaveLength(2);
  await older.destroy();
  const restored = await openDatabase({ stateDirectory: copy.path("state") });
  expect(await appliedMigrations(restored)).toHaveLength(MIGRATIONS.size);
  expect((await sql`select name from tokens`.execute(restored)).rows).toEqual([{ name: "ci" }]);
  await restored.destroy();
});

test("a lost archive is reported by both commands, and the rest is kept", async () => {
  const site = createSite(PUBLISH);
  const { publish } = openHere(site);
  for (const label of ["libone/1.0.0", "libtwo/1.0.0"]) await publish(label);
  fs.rmSync(site.path("repository/1/libone/libone-1.0.0.tar.gz"));

  const made = await site.brep("backup", site.path("site.tar"));
  const restored = await restore(site.path("site.tar"), site.path("copy"));

  for (const outcome of [made, restored]) {
    expect(outcome).toMatchObject({ exitCode: 2, stderr: expect.stringContaining("libone/1.0.0 is missing") });
  }
  expect(site.list("copy/repository/1/libtwo")).toEqual(["libtwo-1.0.0.tar.gz"]);
});

test("a backup that cannot find the site's state or a handler's directory says so", async () => {
  const unset = createSite({ ...PUBLISH, "state-dir": undefined });
  const env = { STATE_DIRECTORY: unset.path("elsewhere") };
  expect(await brep(["backup", unset.path("site.tar"), "--config", unset.config], { env })).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining(`${unset.path("elsewhere")}, holds no site`),
  });

  const relative = createSite({ ...PUBLISH, "submit-handler-argument": ["--result-url", "https://a.test", "pkg"] });
  expect(await relative.brep("backup", relative.path("site.tar"))).toMatchObject({
    exitCode: 2,
    stderr: expect.stringMatching(/^[^\n]*\/pkg, which is no directory and is left out[^\n]*\n$/),
  });
});

test("settings and archives that an operator has linked into the repository are restored as files", async () => {
  const site = createSite(PUBLISH, { "shared/repositories.manifest": ": 1\nsummary: Linked\n" });
  fs.mkdirSync(site.path("repository/settings"), { recursive: true });
  fs.symlinkSync(site.path("shared/repositories.manifest"), site.path("repository/settings/repositories.manifest"));
  await openHere(site).publish("libone/1.0.0");
  fs.renameSync(site.path("repository/1/libone"), site.path("shared/libone"));
  fs.symlinkSync(site.path("shared/libone"), site.path("repository/1/libone"));
  fs.symlinkSync(".", site.path("repository/settings/again"));

  const file = await backUp(site);
  fs.rmSync(site.path("shared"), { recursive: true });
  const copy = await restoredSite(file);

  expect(copy.read("repository/settings/repositories.manifest")).toContain("Linked");
  expect(fetchable(copy)).toEqual(["libone/1.0.0"]);
});

test("a backup replaces no file, and a restore fills no directory that is in use", async () => {
  const site = createSite();
  const file = await backUp(site);
  expect(await site.brep("backup", site.config)).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("exists already"),
  });
  expect(await restore(file, site.directory)).toMatchObject({
    exitCode: 1,
    stderr: `${site.directory} is not empty\n`,
  });
  expect(treeOf(site.directory)).toEqual(["brep.conf"]);
  expect(site.read("brep.conf")).toBe("state-dir state\n");
});

test("a restore into a database that is in use leaves nothing", async (context) => {
  const url = await postgresUrl(context);
  const file = await backUp(createSite(PUBLISH));
  await restoredSite(file, url);
  const parent = scratchDirectory();

  const { exitCode, stderr } = await restore(file, path.join(parent, "site"), url);

  expect([exitCode, stderr]).toEqual([1, expect.stringContaining("has tables; restore into a new one")]);
  expect(fs.readdirSync(parent)).toEqual([]);
});

test("on a full disk both commands fail, and leave no file and no table", async (context) => {
  needs(context, "unshare");
  const url = await postgresUrl(context);
  const site = createSite(PUBLISH, { "submit-data/aaaaaaaaaaaa.fail.1/large": randomBytes(3_000_000) });
  await run(site, "token", "create", "someone", "--scope", "submit");
  const file = await backUp(site);
  const small = scratchDirectory();
  const script = 'mount -t tmpfs -o size=2m small "$0" && "$@"; echo "status $?"; ls -A "$0"';
  const wrapper = ["--user", "--map-root-user", "--mount", "sh", "-c", script, small, process.execPath, MAIN];

  for (const args of [
    ["backup", path.join(small, "site.tar"), "--config", site.config],
    ["restore", file, small],
    ["restore", file, path.join(small, "site"), "--database-url", url],
  ]) {
    const { stdout, stderr } = await execa("unshare", [...wrapper, ...args]);
    expect([stdout, stderr]).toEqual(["status 1", "ENOSPC: no space left on device, write"]);
  }
  expect((await brep(["restore", file, small, "--database-url", url])).exitCode).toBe(0);
});
