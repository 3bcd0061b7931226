import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { parseManifest } from "../../src/manifest/parse.js";
import { agentKey } from "../support/agent-key.js";
import { brep } from "../support/brep.js";
import { createBuildSite, keyOf, startBuildSite } from "../support/builds.js";
import { postgresUrl, testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { configText, createSite } from "../support/site.js";

const DAY = 86400;
const outcome = ({ exitCode, stdout, stderr }) => `${exitCode} ${(stdout || stderr).trim()}`;

async function rowsOf(site, table) {
  return (await (await site.builds()).database.selectFrom(table).selectAll().execute()).length;
}

test("wait exits by the result", async () => {
  const site = await startBuildSite();
  for (const status of ["warning", "error"]) {
    await site.queue(status, ["liba\nbuilds: linux"]);
    await site.report(await site.take(), status);
  }
  await site.queue("partial", ["liba"]);
  await site.report(await site.take());
  await site.queue("canceled", ["liba"]);
  await site.send("?ci-cancel=canceled&reason=x");
  await site.queue("empty", ["liba\nbuilds: none"]);
  const cases = [
    ["warning", "0 passed: 1 warning"],
    ["warning --fail-on warning", "1 failed: 1 warning"],
    ["error", "1 failed: 1 error"],
    ["partial --timeout 0s", "2 undecided: timed out with 1 queued, 1 success"],
    ["partial --target-config linux*", "0 passed: 1 success"],
    [
      "warning --toolchain public-* --toolchain stage-* --timeout 0s",
      "2 undecided: timed out with 1 warning; 1 queued",
    ],
    ["canceled", "2 undecided: 2 canceled"],
    ["empty", "2 undecided: no builds"],
    ["unknown", "2 there is no tenant 'unknown'"],
    ["", "2 the tenant's id is empty"],
  ];

  const waits = cases.map(async ([words]) => [words, outcome(await site.brep("builds", "wait", ...words.split(" ")))]);

  expect(await Promise.all(waits)).toEqual(cases);
});

test("wait follows a URL with a token, across a restart of the server", async () => {
  const site = await startBuildSite({ "require-token": "read", root: "/ci/" });
  const token = (await site.brep("token", "create", "reader", "--scope", "read")).stdout.trim();
  await site.queue("t1", ["liba\nbuilds: linux"]);
  const wait = (tenant, BREP_TOKEN) =>
    brep(["builds", "wait", `${site.url}@${tenant}?builds`], { env: { BREP_TOKEN } });
  expect(outcome(await wait("t1", ""))).toMatch(/^2 .* answered 401: .*BREP_TOKEN/);
  expect(outcome(await wait("t2", token))).toMatch(/^2 .* answered 404: tenant t2 not found/);

  const waiting = wait("t1", token);
  onTestFinished(() => void waiting.kill());
  let told = "";
  waiting.stderr.on("data", (chunk) => {
    told += chunk;
  });
  await expect.poll(() => told).toContain("1 queued\nNo agent has asked for work lately.");
  await site.server.stop();
  await expect.poll(() => told).toContain("trying again");
  await site.start({ port: site.server.port });
  await site.report(await site.take());

  expect(outcome(await waiting)).toBe("0 passed: 1 success");
});

testOnBothDatabases("old tenants are archived, then removed with all that is theirs", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("old", ["liba", "libb", "libc", "libd\nbuild-auxiliary: *-mysql"]);
  await site.report(await site.take(), "success", { "test-status": "success", "test-log": "ok" });
  const running = await site.take();
  await site.pass(10 * DAY);
  await site.queue("new", ["libe\nbuilds: linux"]);

  expect(outcome(await site.brep("builds", "archive", "--older-than", "7d"))).toBe("0 archived tenant old");
  expect((await site.takeAll()).map(({ task }) => task.name)).toEqual(["libe"]);
  expect(outcome(await site.brep("clean", "--older-than", "7d", "--dry-run"))).toBe("0 would remove tenant old");
  expect(await rowsOf(site, "build_logs")).toBe(1);
  expect(outcome(await site.brep("clean", "--older-than", "7d"))).toBe("0 removed tenant old");

  expect((await site.report(running)).status).toBe(200);
  const left = {
    build_tenants: 1,
    build_packages: 1,
    build_jobs: 1,
    build_lanes: 1,
    builds: 1,
    sessions: 1,
    build_logs: 0,
  };
  for (const [table, count] of Object.entries(left)) expect(await rowsOf(site, table), table).toBe(count);
});

testOnBothDatabases("clean removes results that a new toolchain or buildtab has made obsolete", async ({ config }) => {
  const site = await startBuildSite(config);
  const old = { "toolchain-version": "0.16.0", machines: ["linux-gcc", "windows-msvc"] };
  await site.queue("t1", ["liba", "libb"]);
  for (const taken of await site.takeAll(old)) await site.report(taken);
  await site.pass(10 * DAY);
  await site.server.stop();
  writeFiles(site.directory, { buildtab: "linux** linux-gcc x86_64-linux-gnu default" });
  await site.start();
  await site.report(await site.take());

  expect(outcome(await site.brep("clean", "builds", "--older-than", "7d"))).toBe(
    "0 removed 2 builds that are no longer asked for\nremoved 1 builds with the toolchain public/0.16.0, which is no longer in use",
  );
  expect([await rowsOf(site, "builds"), await rowsOf(site, "build_jobs")]).toEqual([2, 2]);
  expect((await site.takeAll(old)).map(({ task }) => task.name)).toEqual(["liba", "libb"]);
});

test("a site moves from SQLite to PostgreSQL with its results, tokens and running builds", async (context) => {
  const url = await postgresUrl(context);
  const before = await startBuildSite();
  await before.brep("token", "create", "reader", "--scope", "read");
  await before.queue(
    "t1",
    Array.from({ length: 300 }, (_, index) => `lib${index}`),
  );
  const [built, running] = [await before.take(), await before.take()];
  await before.report(built, "error", { "test-status": "error", "test-log": "kept" });
  await before.server.stop();
  expect(outcome(await before.brep("database", "copy"))).toMatch(/^1 set database-url/);

  const site = createBuildSite({ "state-dir": before.path("state"), "database-url": url });
  expect(outcome(await site.brep("database", "copy"))).toMatch(/^0 copied \d+ rows/);
  expect(outcome(await site.brep("database", "copy"))).toMatch(/^1 the PostgreSQL database is in use/);
  await site.start();
  await site.report(running);
  await site.queue("t2", ["libz"]);

  expect([(await site.take()).task.name, (await site.take()).task.name]).toEqual(["lib2", "libz"]);
  expect((await site.summary("t1")).counts).toMatchObject({ error: 1, success: 1, building: 1, queued: 597 });
  expect(await text((await (await site.builds()).queries.logs(keyOf(built))).read("test"))).toBe("kept");
  expect((await site.brep("token", "list")).stdout).toContain("reader");
});

test("session open prints a session, and refuses values that an upload could not carry", async (context) => {
  needs(context, "openssl");
  const agent = agentKey();
  const site = createSite({ "build-bot-agent-keys": agent.directory, "upload-data": "bindist=uploads" });
  const build = `--name liba --version 1.0.0 --project tide --target x86_64-linux-gnu --target-config gcc
    --package-config default --toolchain-name public --toolchain-version 0.17.0 --repository-name pkg:example.org
    --machine-name linux --machine-summary Linux`.split(/\s+/);
  const open = (...more) => site.brep("session", "open", ...build, ...more);

  const [opened, ...refused] = await Promise.all([
    open("--tenant", "t1", "--fingerprint", agent.fingerprint.toUpperCase()),
    open(),
    open("--fingerprint", "ab"),
    open("--version", "one two"),
    open("--target-config", "a/b"),
  ]);

  expect(parseManifest(opened.stdout)).toEqual([
    ["session", expect.stringMatching(/^t1\/liba\/1.0.0\/x86_64-linux-gnu\/gcc\/default\/public\/0.17.0\/\d+$/)],
    ["challenge", expect.stringMatching(/^[\da-f]{64}$/)],
  ]);
  expect(refused.map(outcome)).toEqual([
    `1 agents authenticate here, so --fingerprint is required; ${agent.directory} holds ${agent.fingerprint}`,
    expect.stringMatching(/^1 no key has the fingerprint ab/),
    "1 invalid package version: expected one such as 1.2.3",
    expect.stringMatching(/^1 invalid target configuration name/),
  ]);
  expect(outcome(await site.brep("clean", "sessions", "--older-than", "0s"))).toMatch(/^0 removed session t1\/liba/);
});

test("check reports every problem of the build options", async () => {
  const options = {
    "build-config": "buildtab",
    "build-bot-agent-keys": "keys",
    "build-alt-soft-rebuild-start": "01:00",
    "build-result-request-max-size": 2 ** 30,
  };
  const site = createSite(options, { buildtab: "# comment\nlinux** gcc\n", "keys/a.pem": "junk" });

  const { exitCode, stdout, stderr } = await site.brep("check");

  expect(exitCode).toBe(1);
  for (const problem of [
    "buildtab:2: expected",
    "a.pem: not a public key",
    "needs build-alt-soft-rebuild-stop",
    "at most",
  ]) {
    expect(stdout + stderr).toContain(problem);
  }
  writeFiles(site.directory, { "brep.conf": configText({ "build-interactive-login": ["/(/x/", "/a/b"] }) });
  expect(outcome(await site.brep("check"))).toMatch(/Invalid regular expression[\s\S]*is not \/REGEX\/REPLACEMENT\//);
});
