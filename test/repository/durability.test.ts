import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { expect, test } from "vitest";
import { followReleases } from "../../src/repository/follow.js";
import { labelOf } from "../../src/repository/release.js";
import { PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { createSite, startSite } from "../support/site.js";
import {
  fetchable,
  IDENTITY,
  openHere,
  PUBLISH,
  packageOf,
  run,
  seeded,
  submissionDirectory,
  submit,
} from "./support.js";

const labels = (name, count) => Array.from({ length: count }, (_, minor) => `${name}/1.${minor}.0`);
const generationOf = (site) => Number.parseInt(fs.readlinkSync(site.path("repository/index/current")), 10);
/** Clears a dead writer's lock at once, so that the test need not wait ten seconds for it to become stale. */
const expireLock = (site) =>
  fs.rmSync(site.path("repository/.write.lock"), { recursive: true, force: true, maxRetries: 5 });

async function signedSite() {
  const site = createSite({ ...PUBLISH, host: "https://example.org" });
  await run(site, "repo", "key", ...IDENTITY);
  return site;
}

test("publishes that wait together share one index write, and are judged one by one", async () => {
  const site = await signedSite();
  const here = openHere(site);
  const submissions = await Promise.all([...labels("foo", 10), "FOO/1.0.0", "foo/1.1.0+1"].map(here.read));
  const before = generationOf(site);

  const outcomes = await Promise.allSettled(submissions.map(here.add));

  expect(outcomes.flatMap(({ reason }) => reason?.message ?? [])).toEqual(["duplicate submission"]);
  expect(generationOf(site)).toBe(before + 1);
  expect(fetchable(site)).toEqual(labels("foo", 10).with(1, "foo/1.1.0+1"));
});

test("several servers lose nothing, and only one archive of a version wins", async () => {
  const site = await signedSite();
  const servers = await Promise.all([site.start(), site.start(), site.start()]);
  const on = ({ url }) => ({ post: (target, ...rest) => site.post(new URL(target, url), ...rest) });

  const own = servers.flatMap((server, n) => labels(`own${n}`, 12).map((label) => submit(on(server), label)));
  const contested = servers.map((server, n) => submit(on(server), packageOf("same/1.0.0", `keywords: take${n}`)));

  expect(new Set((await Promise.all(own)).map(({ status }) => status))).toEqual(new Set([200]));
  expect((await Promise.all(contested)).map(({ status }) => status).sort()).toEqual([200, 422, 422]);
  expect(fetchable(site)).toEqual([...servers.flatMap((_, n) => labels(`own${n}`, 12)), "same/1.0.0"]);
});

test("writers lose nothing even when the lock is taken from them again and again", async () => {
  const site = await signedSite();
  const writers = [openHere(site), openHere(site), openHere(site)];
  const random = seeded("lock");
  let isDone = false;
  const thief = (async () => {
    for (let thefts = 0; thefts < 60 && !isDone; thefts++) await sleep(random() * 20).then(() => expireLock(site));
  })();

  await Promise.all(
    writers.map(async (writer, n) => {
      for (const label of labels(`own${n}`, 8)) await writer.publish(label);
    }),
  );
  isDone = true;
  await thief;
  expect(fetchable(site)).toEqual(writers.flatMap((_, n) => labels(`own${n}`, 8)));
});

test("a writer that stalled and lost the lock starts over instead of undoing newer work", async () => {
  const site = await signedSite();
  const [slow, quick] = [openHere(site), openHere(site)];
  const late = await slow.read(packageOf("foo/1.0.0", "keywords: late"));
  let runs = 0;

  const stalled = slow.add(late);
  const stall = slow.repository.change(async () => {
    if (runs++ > 0) return;
    expireLock(site);
    await quick.publish("foo/1.0.0");
    await quick.publish("bar/1.0.0");
  });

  await expect(stalled).rejects.toThrow("duplicate submission");
  await stall;
  expect(runs).toBe(2);
  expect(fetchable(site)).toEqual(["bar/1.0.0", "foo/1.0.0"]);
});

test("kills at seeded moments leave a valid repository with all that was acknowledged", async () => {
  const site = await signedSite();
  const random = seeded("kills");
  const acknowledged = [];
  for (let round = 0; round < 12; round++) {
    const server = await site.start();
    const enough = acknowledged.length + 2;
    const clients = [0, 1, 2].map(async (client) => {
      for (let minor = 0; ; minor++) {
        const label = `lib${client}/${round + 1}.${minor}.0`;
        const reply = await submit(site, label).catch(() => undefined);
        if (!reply) return;
        expect(reply.status).toBe(200);
        acknowledged.push(label);
      }
    });
    await expect.poll(() => acknowledged.length).toBeGreaterThanOrEqual(enough);
    await sleep(random() * 60);
    await server.stop("SIGKILL");
    await Promise.all(clients);
    expect(fetchable(site), `round ${round}`).toEqual(expect.arrayContaining(acknowledged));
    if (round > 0) expireLock(site);
  }

  await site.start();
  await submit(site, "last/1.0.0");
  await site.server.stop();
  expect(await run(site, "repo", "verify")).toMatch(/^ok: /);
  expect(site.list("repository/index")).toHaveLength(3);
  expect(fs.readdirSync(site.path("repository/.work"))).toEqual([]);
});

/** Runs the publish program under strace. With one worker thread, counts of file system calls are repeatable. */
async function traced(site, label, ...options) {
  const command = [
    path.join(PROJECT, "handlers-examples/publish"),
    "--config",
    site.config,
    await submissionDirectory(label),
  ];
  const env = { UV_THREADPOOL_SIZE: "1", UV_USE_IO_URING: "0" };
  return execa("strace", ["-f", "-qq", "-y", ...options, process.execPath, ...command], { env, reject: false });
}

test.for([
  { fault: "a kill", injection: "signal=KILL", calls: "/^rename" },
  { fault: "a full disk", injection: "error=ENOSPC", calls: "fsync" },
])("$fault at each step of a publish leaves the old state or the new", async ({ injection, calls }, context) => {
  needs(context, "strace");
  const site = await signedSite();
  const here = openHere(site);
  await here.publish("foo/1.0.0");
  await here.repository.idle();
  const seen = new Set();

  for (let step = 1; !seen.has("done"); step++) {
    const [old, label] = [fetchable(site), `foo/1.0.0+${step}`];
    const { exitCode } = await traced(
      site,
      label,
      "-e",
      `trace=${calls}`,
      "-e",
      `inject=${calls}:${injection}:when=${step}`,
    );
    const now = fetchable(site);
    expect([old, [label]]).toContainEqual(now);
    seen.add(exitCode === 0 ? "done" : now[0] === label ? "new" : "old");
    if (calls === "fsync")
      expect(fs.existsSync(site.path(`repository/1/foo/foo-1.0.0+${step}.tar.gz`))).toBe(now[0] === label);
    // The next try starts from a clean repository, so that its steps are the same.
    expireLock(site);
    await here.repository.change((draft) => draft.rewriteAll());
    await here.repository.idle();
  }
  expect([...seen]).toEqual(["old", "new", "done"]);
});

test("all that an index names is flushed before the switch, and the switch before the reply", async (context) => {
  needs(context, "strace");
  const site = await signedSite();
  await traced(site, "foo/1.0.0", "-o", site.path("trace"), "-e", "trace=fsync,write,/^rename");
  const [before, after] = site.read("trace").split(/^.*rename.*index\/current".*$/m);
  const flushed = (trace) => [...trace.matchAll(/fsync\(\d+<[^>]*?\/repository\/([^>]*)>/g)].map(([, file]) => file);

  const anonymous = flushed(before).map((file) =>
    file.replace(/^\.work\/[^/]+\/\d+/, "staged").replace(/\d+-\w+$/, "N"),
  );
  const index = [
    "audit-00000001.jsonl",
    "packages.manifest",
    "records.jsonl",
    "repositories.manifest",
    "signature.manifest",
  ];
  expect(anonymous.sort()).toEqual([
    "1",
    "1/foo",
    "audit",
    "index",
    "index/N",
    "staged",
    ...index.map((file) => `staged/${file}`),
  ]);
  expect(flushed(after.split(/write\(1</)[0])).toEqual(["index"]);
});

test("a follower hears of every change, from any process, even if it fails once", async () => {
  const site = await startSite(PUBLISH);
  await submit(site, "foo/1.0.0");
  const here = openHere(site);
  const heard = [];
  let calls = 0;
  const stop = followReleases(here.repository, here.site.log, async ({ added, removed, complete }) => {
    if (++calls === 2) throw new Error("the database is away");
    heard.push([complete, added.map(labelOf), removed.map(labelOf)]);
  });
  here.site.onClose(stop);

  await expect.poll(() => heard.length).toBe(1);
  await submit(site, "foo/1.0.0+1");
  await expect.poll(() => heard.length).toBe(2);
  await run(site, "repo", "remove", "foo/1.0.0+1");
  await expect
    .poll(() => heard)
    .toEqual([
      [true, ["foo/1.0.0"], []],
      [false, ["foo/1.0.0+1"], ["foo/1.0.0"]],
      [false, [], ["foo/1.0.0+1"]],
    ]);
});

test("an index that no longer fits is refused with 507, and the old one stays", async (context) => {
  needs(context, "prlimit");
  const site = createSite(PUBLISH);
  await site.start({ wrapper: ["prlimit", "--fsize=100000"] });
  const large = (label) => packageOf(label, "description-file: README", { README: "A line.\n".repeat(7500) });

  expect((await submit(site, large("foo/1.0.0"))).status).toBe(200);
  expect((await submit(site, large("foo/2.0.0"))).status).toBe(507);
  expect((await submit(site, "foo/3.0.0")).status).toBe(200);
  expect(fetchable(site)).toEqual(["foo/1.0.0", "foo/3.0.0"]);
  expect(site.list("repository/1/foo")).toHaveLength(2);
});
