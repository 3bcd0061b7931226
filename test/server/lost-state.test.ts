import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { execa } from "execa";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { openBrepDatabase } from "../../src/site/database.js";
import { fails, PUBLISH, run, submissionDirectory, submit } from "../repository/support.js";
import { brep, PROJECT } from "../support/brep.js";
import { postgresUrl } from "../support/databases.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite } from "../support/site.js";

const BUILDTAB = "linux* linux x86_64-linux-gnu 'all default'\n";
const DATABASE = "state/brep.sqlite";

/** A stopped site with a token and a package. */
async function usedSite(options = {}) {
  const site = createSite({ ...PUBLISH, "build-config": "buildtab", ...options }, { buildtab: BUILDTAB });
  await run(site, "token", "create", "nightly", "--scope", "submit");
  await site.start();
  expect((await submit(site, "libmoor/1.0.0")).status).toBe(200);
  await site.server.stop();
  return site;
}

const refusalOf = (site) => site.start().then(expect.unreachable, (error) => error.message);
const contentOf = (file) => (fs.existsSync(file) ? fs.readFileSync(file) : undefined);

/** Does what the message says to do for a new start. */
function startAgainAsTold(message) {
  const [, names] = /or (?:re)?move (\S+(?: and \S+)?)(?: away)? to start again/.exec(message);
  execFileSync("sh", ["-c", `rm -f ${names.replace(" and ", " ")}`]);
}

test.for([
  { how: "emptied", cause: "the file is empty", damage: (file) => fs.truncateSync(file) },
  { how: "missing", cause: "the file is missing", damage: (file) => fs.rmSync(file) },
  { how: "cut in a page", cause: "cut short", damage: (file) => fs.truncateSync(file, fs.statSync(file).size - 7) },
  { how: "cut between pages", cause: "malformed", damage: (file) => fs.truncateSync(file, 8192) },
  {
    how: "full of zeros",
    cause: "not a database",
    damage: (file) => fs.writeFileSync(file, Buffer.alloc(fs.statSync(file).size)),
  },
])("a database file that is $how stops the server and the commands, and is left alone", async ({ cause, damage }) => {
  const site = await usedSite();
  for (const side of ["-wal", "-shm"]) fs.rmSync(site.path(DATABASE + side), { force: true });
  damage(site.path(DATABASE));
  const before = contentOf(site.path(DATABASE));

  const message = await refusalOf(site);

  expect(message).toContain(cause);
  expect(message).toContain("restore it from a backup");
  expect(await site.brep("token", "list")).toMatchObject({ exitCode: 1, stderr: expect.stringContaining(cause) });
  expect(contentOf(site.path(DATABASE))).toEqual(before);
  startAgainAsTold(message);
  await site.start();
  expect(await run(site, "token", "list")).not.toContain("nightly");
});

test("brep check names an emptied database, also of a site that no record of its creation marks", async () => {
  const site = await usedSite();
  fs.rmSync(site.path("state/created"), { recursive: true });
  fs.truncateSync(site.path(DATABASE));

  expect(await site.brep("check")).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("file is empty") });
});

test("a copy of a running site's database without its write-ahead log is refused if it holds nothing", async () => {
  const site = createSite({ "build-config": "buildtab" }, { buildtab: BUILDTAB });
  await site.start();
  await site.server.stop("SIGKILL");
  for (const side of ["-wal", "-shm"]) fs.rmSync(site.path(DATABASE + side));

  expect(await refusalOf(site)).toContain("it is empty, but this site had filled it");
});

test("a write-ahead log whose database is missing is kept", async () => {
  const stateDirectory = scratchDirectory({ "brep.sqlite-wal": "the latest changes" });

  await expect(openBrepDatabase({ stateDirectory })).rejects.toThrow("the file is missing");
  expect(fs.readdirSync(stateDirectory)).toEqual(["brep.sqlite-wal"]);
});

test("a PostgreSQL database that has lost its tables is refused, and another database is not", async (context) => {
  const url = await postgresUrl(context);
  const site = await usedSite({ "database-url": url });
  const database = await openBrepDatabase({ stateDirectory: scratchDirectory(), url });
  await sql`drop schema public cascade; create schema public`.execute(database).finally(() => database.destroy());

  const message = await refusalOf(site);

  expect(message).toContain("it is empty, but this site had filled it");
  await (await openBrepDatabase({ stateDirectory: site.path("state"), url: await postgresUrl(context) })).destroy();
  startAgainAsTold(message);
  await site.start();
});

test("a site that has lost all of state-dir says that its owners' tokens are gone", async () => {
  const site = await usedSite();
  await run(site, "repo", "owner", "libmoor", "nightly");
  fs.rmSync(site.path("state"), { recursive: true });

  const { log } = await site.start();

  expect(log).toContain("packages have owners, but");
});

test("a repository that is missing is not replaced by an empty one, even after the site has moved", async () => {
  const old = await usedSite();
  const site = createSite();
  execFileSync("cp", ["-a", `${old.directory}/.`, site.directory]);
  fs.rmSync(site.path("repository"), { recursive: true });

  const message = await refusalOf(site);

  expect(message).toContain("has no index, but this site had a repository there");
  expect(await fails(site, "repo", "owner", "libmoor", "nightly")).toContain("has no index");
  const handler = [`${PROJECT}/handlers-examples/publish`, "--config", site.config];
  await expect(execa("node", [...handler, await submissionDirectory("libfen/1.0.0")])).rejects.toThrow("has no index");
  expect(fs.existsSync(site.path("repository"))).toBe(false);
  startAgainAsTold(message);
  await site.start();
  expect(await (await site.fetch("1/packages.manifest")).text()).not.toContain("libmoor");
});

test.for([
  { how: "followed", copy: 'cp -rL "$0" "$1"', cause: "is not a symbolic link" },
  { how: "left out", copy: 'cp -a "$0" "$1" && find "$1" -type l -delete', cause: "is missing" },
])("a repository whose links a copy $how is refused, with a way back to its packages", async ({ copy, cause }) => {
  const site = await usedSite();
  fs.renameSync(site.path("repository"), site.path("original"));
  execFileSync("sh", ["-c", copy, site.path("original"), site.path("repository")]);

  expect(await refusalOf(site)).toContain(`index/current ${cause}; copy the repository again with its links`);

  fs.rmSync(site.path("repository/index"), { recursive: true });
  await run(site, "repo", "import", site.path("repository"));
  await site.start();
  expect(await (await site.fetch("1/packages.manifest")).text()).toContain("libmoor");
});

test.for(["records.jsonl", "packages.manifest"])("an emptied %s is refused, with advice that works", async (name) => {
  const site = await usedSite();
  fs.truncateSync(site.path("repository/index/current", name));

  const [, command] = /the index in \S+ is damaged .*run 'brep (repo [^']+)'/.exec(await refusalOf(site));

  expect(await site.brep("check")).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("is damaged") });
  await run(site, ...command.split(" "));
  await site.start();
  expect(await (await site.fetch("1/packages.manifest")).text()).toContain("libmoor");
});

test.for(["repositories.manifest", "signature.manifest"])("an emptied %s is written again", async (name) => {
  const site = await usedSite();
  const before = site.read("repository/1", name);
  fs.truncateSync(site.path("repository/1", name));

  await site.start();

  expect(await (await site.fetch(`1/${name}`)).text()).toBe(before);
});

test("an agent's lost key is not replaced by one that no server trusts", async () => {
  const file = `${scratchDirectory()}/agent.pem`;
  const { stdout } = await brep(["agent", "key", file]);
  fs.rmSync(file);

  const again = await brep(["agent", "key", file]);

  expect(again).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("its public half is there") });
  expect(stdout).toContain(fs.readFileSync(file.replace(".pem", ".pub.pem"), "utf8"));
});
