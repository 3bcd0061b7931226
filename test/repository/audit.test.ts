import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { readAuditFiles } from "../../src/repository/store/audit-files.js";
import { Layout } from "../../src/repository/store/layout.js";
import { operator } from "../../src/site/audit/entry.js";
import { Tokens } from "../../src/site/auth/tokens.js";
import { backUp, restoredSite } from "../backup/support.js";
import { PROJECT } from "../support/brep.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { createSite, SUBMIT, startSite } from "../support/site.js";
import {
  fails,
  fetchable,
  IDENTITY,
  openHere,
  PUBLISH,
  packageOf,
  run,
  submissionDirectory,
  submit,
} from "./support.js";

const ME = operator().by;

async function entriesOf(site, ...filters) {
  const lines = (await run(site, "audit", "--json", ...filters)).split("\n").slice(0, -1);
  return lines.map((line) => JSON.parse(line));
}
const summaryOf = ({ action, subject, by }) => `${action} ${subject} ${by}`;
const summariesOf = async (site, ...filters) => (await entriesOf(site, ...filters)).map(summaryOf);

/** Reads the log in this process, which is much quicker than the command. */
async function loggedSubjects(site) {
  const subjects = [];
  for await (const { subject } of readAuditFiles(new Layout(site.path("repository")), expect.fail))
    subjects.push(subject);
  return subjects;
}

testOnBothDatabases("each change has its entry, which filters find and a backup keeps", async ({ config }) => {
  const site = await startSite({ ...PUBLISH, ...config, "require-token": "submit" });
  const token = (await run(site, "token", "create", "ci", "--scope", "submit")).trim();
  const archive = await packageOf("libFoo/1.0.0");
  await submit(site, archive, { "author-email": 'a@example.org\nby="root"', tag: "refs/tags/v1" }, token);
  await submit(site, "libFoo/1.0.0+1", {}, token);
  expect((await submit(site, "libFoo/1.0.0", {}, token)).status).toBe(422);
  await submit(site, "libbar/1.0.0", { simulate: "success" }, token);
  await run(site, "repo", "yank", "libfoo/1.0.0+1", "--reason", "It leaks");
  await run(site, "repo", "unyank", "libfoo/1.0.0+1");
  await run(site, "repo", "owner", "libfoo", "team");
  await run(site, "token", "revoke", "ci");
  await run(site, "repo", "remove", "libfoo", "--all");

  const entries = await entriesOf(site);
  const all = entries.map(summaryOf);
  expect(all).toEqual([
    `token-create ci ${ME}`,
    "publish libFoo/1.0.0 token:ci",
    "owner libfoo token:ci",
    "publish libFoo/1.0.0+1 token:ci",
    `yank libFoo/1.0.0+1 ${ME}`,
    `unyank libFoo/1.0.0+1 ${ME}`,
    `owner libfoo ${ME}`,
    `token-revoke ci ${ME}`,
    `remove libFoo/1.0.0+1 ${ME}`,
  ]);
  expect(entries.map(({ details }) => details)).toMatchObject([
    { scopes: "submit", host: os.hostname() },
    { via: "submission", address: "127.0.0.1", sha256sum: archive.sha256sum },
    { owner: "ci" },
    { replaces: "1.0.0" },
    { reason: "It leaks" },
    {},
    { owner: "team", previous: "ci" },
    { id: entries[0].details.id },
    {},
  ]);
  const text = await run(site, "audit");
  expect(text.split("\n")).toHaveLength(all.length + 2);
  expect(text).toContain(String.raw`author="a@example.org\nby=\"root\""`);
  expect(text).not.toContain(token);
  expect(await entriesOf(await restoredSite(await backUp(site)))).toEqual(entries);

  if (config["database-url"]) return;
  const filters = [
    [
      ["--action", "yank,remove", "--action", "token-create"],
      [0, 4, 8],
    ],
    [
      ["--package", "LIBFOO/1.0.0", "--action", "publish"],
      [1, 3],
    ],
    [
      ["--package", "libfoo/1.0.0+1", "--last", "2"],
      [5, 8],
    ],
    [["--package", "ci"], []],
    [
      ["--token", "ci"],
      [0, 1, 2, 3, 6, 7],
    ],
    [
      ["--by", "ci", "--since", "1h"],
      [1, 2, 3],
    ],
    [
      ["--since", entries[4].time, "--until", entries[6].time],
      [4, 5],
    ],
    [["--until", "2020-01-01"], []],
  ];
  for (const [args, wanted] of filters)
    expect(await summariesOf(site, ...args), args.join(" ")).toEqual(wanted.map((index) => all[index]));
  expect(await fails(site, "audit", "--since", "2026-02-30")).toContain("Give a date");
  expect(await fails(site, "audit", "--action", "push")).toContain("The actions are publish, ");
});

test("a handler program, an approval, an import, a reindex and a new key are logged, with no database", async () => {
  const site = await startSite({ ...SUBMIT, "repository-dir": "repository", host: "https://example.org" });
  const program = path.join(PROJECT, "handlers-examples/publish");
  await execa(program, ["--config", site.config, await submissionDirectory("liba/1.0.0")]);
  site.env.SUDO_USER = "alice";
  await run(site, "repo", "approve", (await submit(site, "libb/1.0.0")).reference);
  const [imported, copied] = [await packageOf("libc/1.0.0"), await packageOf("libd/1.0.0")];
  const source = scratchDirectory({ "repositories.manifest": ": 1\n", [imported.file]: imported.bytes });
  for (const _ of ["first", "again"]) await run(site, "repo", "import", source);
  writeFiles(site.path("repository/1"), { [copied.file]: copied.bytes });
  fs.rmSync(site.path("repository/1/liba"), { recursive: true });
  await run(site, "repo", "reindex");
  const fingerprint = (await run(site, "repo", "key", ...IDENTITY)).trim();

  const entries = await entriesOf(site);
  expect(entries.map((entry) => `${summaryOf(entry)} ${entry.details.via}`)).toEqual([
    "publish liba/1.0.0 anonymous submission",
    "publish libb/1.0.0 user:alice approval",
    "publish libc/1.0.0 user:alice import",
    "publish libd/1.0.0 user:alice reindex",
    "remove liba/1.0.0 user:alice reindex",
    `certificate ${fingerprint} user:alice undefined`,
  ]);
  expect(entries[1].details).toMatchObject({ account: os.userInfo().username, address: "127.0.0.1" });
  expect(site.list("state")).not.toContain("brep.sqlite");
});

testOnBothDatabases("a token does not change unless its entry is stored", async ({ open }) => {
  const database = await open();
  const tokens = new Tokens(database);
  await tokens.create("kept", ["read"], undefined);
  await database.schema.dropTable("audit_entries").execute();
  await expect(tokens.create("new", ["read"], undefined)).rejects.toThrow("audit_entries");
  await expect(tokens.revoke("kept")).rejects.toThrow("audit_entries");
  expect(await tokens.list()).toMatchObject([{ name: "kept" }]);
});

const expireLock = (site) =>
  fs.rmSync(site.path("repository/.write.lock"), { recursive: true, force: true, maxRetries: 5 });

test("writers that take the lock from each other log each change once, across the log's files", async () => {
  const site = createSite(PUBLISH);
  const writers = [openHere(site), openHere(site), openHere(site)];
  await writers[0].publish("first/1.0.0");
  const thief = setInterval(() => expireLock(site), 40);
  setTimeout(() => clearInterval(thief), 1000);
  const names = writers.map((_, writer) => Array.from({ length: 8 }, (_, index) => `lib${writer}-${index}`));
  await Promise.all(
    writers.map(async ({ repository }, writer) => {
      for (const name of names[writer])
        await repository.change((draft) => draft.setOwner(name, "x".repeat(10_000), operator()));
    }),
  );
  expect((await loggedSubjects(site)).sort()).toEqual(["first/1.0.0", ...names.flat()]);
  expect(site.list("repository/audit").length).toBeGreaterThan(2);

  // Damage is reported, and hides no other entry.
  fs.rmSync(site.path("repository/audit/audit-00000002.jsonl"));
  const first = site.path("repository/audit/audit-00000001.jsonl");
  fs.chmodSync(first, 0o644);
  fs.appendFileSync(first, '{"time":');
  const { exitCode, stdout, stderr } = await site.brep("audit", "--action", "publish");
  expect([exitCode, stdout]).toEqual([1, expect.stringContaining("first/1.0.0")]);
  expect(stderr).toMatch(/audit-00000001.jsonl:\d+: this entry is damaged\n.*audit-00000002.jsonl is missing\n$/);
});

test("after a kill at any step of a publish, the version has an entry exactly if it is in the index", async (context) => {
  needs(context, "strace");
  const site = createSite(PUBLISH);
  const here = openHere(site);
  await here.publish("foo/1.0.0");
  const env = { UV_THREADPOOL_SIZE: "1", UV_USE_IO_URING: "0" };
  const program = [process.execPath, path.join(PROJECT, "handlers-examples/publish"), "--config", site.config];
  let [step, exitCode, survivors] = [0, undefined, 0];
  while (exitCode !== 0) {
    await here.repository.idle();
    const label = `foo/1.${++step}.0`;
    const kill = ["-f", "-qq", "-e", "trace=/^rename", "-e", `inject=/^rename:signal=KILL:when=${step}`];
    ({ exitCode } = await execa("strace", [...kill, ...program, await submissionDirectory(label)], {
      env,
      reject: false,
    }));
    expect(await loggedSubjects(site)).toEqual(fetchable(site));
    if (exitCode !== 0 && fetchable(site).includes(label)) survivors++;
    expireLock(site);
    await here.repository.change((draft) => draft.rewriteAll());
    expect(await loggedSubjects(site)).toEqual(fetchable(site));
  }
  expect(survivors).toBeGreaterThan(0);
});
