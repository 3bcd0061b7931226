import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { restoredSite } from "../backup/support.js";
import { serve } from "../platform/net/serve.js";
import { seeded } from "../repository/support.js";
import { pkgFiles } from "../sources/pkg-repository.js";
import { dropDatabase, postgresUrl } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { BLOCKED_SECONDS, CI_PACKAGES, clientsOf } from "./clients.js";
import { startCluster } from "./cluster.js";
import { Ledger } from "./ledger.js";
import { Pacer } from "./pacer.js";

// docs/contributors/soak.md describes the method. `npm run soak` sets these variables; without them it is a short test.
const KILLS = Number(process.env.SOAK_KILLS ?? 4);
const SEED = Number(process.env.SOAK_SEED ?? 2);
/** Each round has a new site, so that the disk can be small and checking does not slow down. */
const KILLS_A_ROUND = 250;
const REQUESTS_A_KILL = 3;
const ROUNDS = Array.from({ length: Math.ceil(KILLS / KILLS_A_ROUND) }, (_, index) => ({
  seed: SEED + index,
  kills: Math.min(KILLS_A_ROUND, KILLS - index * KILLS_A_ROUND),
  database: (SEED + index) % 2 === 0 ? "PostgreSQL" : "SQLite",
}));

/** Runs work over and over, until `stop` is called or some work fails. `stop` rejects with that failure. */
function repeater(random) {
  const stopping = new AbortController();
  const { signal } = stopping;
  const loops = [];
  onTestFinished(() => stopping.abort());
  return {
    signal,
    every(milliseconds, work) {
      const loop = async () => {
        while (await sleep(random() * 2 * milliseconds, true, { signal }).catch(() => false)) await work();
      };
      loops.push(loop());
      loops.at(-1).catch(() => stopping.abort());
    },
    stop() {
      stopping.abort();
      return Promise.all(loops);
    },
  };
}

/** Makes a backup, restores it, starts a server on the copy, and asks that for all that was acknowledged before. */
async function backUpAndRestore({ cluster, ledger, random, context, backups }) {
  const file = path.join(backups, "site.tar");
  const [acknowledged, hadFault] = [ledger.facts.length, cluster.watchFaults()];
  const { exitCode, stderr } = await cluster.brep("backup", file);
  if (exitCode === 1 && hadFault()) {
    expect(stderr).not.toMatch(/^\s+at /m);
    expect(fs.readdirSync(backups)).toEqual([]);
    return ledger.count("backups that a fault stopped");
  }
  expect(exitCode, stderr).toBe(0);

  async function check(url = undefined) {
    const copy = await restoredSite(file, url);
    await copy.start();
    expect(await ledger.broken(acknowledged, copy), "missing from a backup").toEqual([]);
    await copy.server.stop();
    if (url) await dropDatabase(url);
  }
  await (random() < 0.5 ? check() : cluster.withDatabaseUp(async () => check(await postgresUrl(context))));
  fs.rmSync(file);
  ledger.count("backups restored");
}

/** Kills a server that is answering a request, and starts it again. `fault` is what else goes wrong meanwhile. */
async function killOne({ cluster, ledger, pacer }, fault, signal) {
  let index;
  async function kill() {
    index = await pacer.aim(REQUESTS_A_KILL, signal);
    await cluster.kill(index);
    ledger.count("kills");
  }
  if (fault === "full disk" || fault === "database restart") {
    const isStarted = await cluster.during(fault, async () => {
      await kill();
      // A server may refuse to start during a fault, but must start after it.
      return cluster.restart(index).then(
        () => true,
        () => false,
      );
    });
    ledger.count(`${fault}s`);
    if (isStarted) return;
  } else await kill();
  if (fault === "second kill") {
    await cluster.startAndKill();
    ledger.count("kills");
    ledger.count("kills of a starting server");
  }
  await cluster.restart(index);
}

/** Runs `work` in the background each time that the count of kills has grown by about `kills`. */
function everyKills({ ledger, random }, kills, work) {
  let due = random() * kills;
  return async () => {
    if ((ledger.counts.kills ?? 0) < due) return;
    due += (0.5 + random()) * kills;
    await work();
  };
}

/** The requests that are neither answered nor set aside. */
const unsettledIn = (directory) =>
  ["submit-data", "ci-data", "upload-data-bindist", "upload-data-logs"]
    .flatMap((data) => fs.readdirSync(path.join(directory, data)).map((name) => path.join(data, name)))
    .filter((name) => !/\/\.|\.fail/.test(name) && !fs.existsSync(path.join(directory, name, "result.manifest")));

/** The processor time of this process and of its children that have ended. */
function cpuSeconds() {
  const fields = fs.readFileSync("/proc/self/stat", "utf8").split(") ").at(-1).split(" ");
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) / 100;
}

test.for(ROUNDS)(
  "nothing acknowledged is lost and nothing stays blocked: seed $seed, $kills kills, $database",
  { timeout: 2 * 3600_000 },
  async ({ seed, kills, database }, context) => {
    needs(context, "unshare", "nsenter");
    const cpuBefore = cpuSeconds();
    const [random, pacer] = [seeded(`clients ${seed}`), new Pacer(seeded(`kills ${seed}`))];
    const files = await pkgFiles(CI_PACKAGES.map((name) => `${name}/1.0.0`));
    const source = await serve(({ url }, response) => {
      const content = files[url.slice(1)];
      response.writeHead(content ? 200 : 404).end(content);
    });
    const url = database === "PostgreSQL" ? await postgresUrl(context) : undefined;
    // A round ends only after the tasks whose reply was lost have timed out.
    const limit = { "build-result-timeout": process.env.SOAK_KILLS ? 45 : 10 };
    const cluster = await startCluster({ "database-url": url, "ci-repository-allow": source.host, ...limit }, random);
    const ledger = new Ledger();
    const round = {
      cluster,
      ledger,
      pacer,
      random,
      context,
      backups: scratchDirectory(),
      ciRepository: `${source.url}/1`,
    };
    const clients = clientsOf(round);
    await Promise.all([clients.publish(), clients.requestCi()]);
    await clients.build();
    expect(ledger.counts).toMatchObject({ publishes: 1, "CI requests": 1, uploads: 3 });
    await cluster.servers[0].stop();
    await cluster.restart(0);

    const [users, agents] = [repeater(random), repeater(random)];
    for (const _ of [1, 2]) users.every(100, everyKills(round, 12, clients.publish));
    users.every(100, everyKills(round, 12, clients.requestCi));
    users.every(100, everyKills(round, 50, clients.remove));
    users.every(
      100,
      everyKills(round, Math.min(60, kills / 2), () => backUpAndRestore(round)),
    );
    for (const _ of [1, 2, 3]) agents.every(100, clients.build);

    const faulty = AbortSignal.any([users.signal, agents.signal]);
    const left = () => kills - (ledger.counts.kills ?? 0);
    for (let turn = 0; left() > 0 && !faulty.aborted; turn++) {
      const other = turn % 3 === 0 && left() > 1 ? "second kill" : undefined;
      await killOne(round, [undefined, "full disk", url && "database restart"][turn % 25] ?? other, faulty);
    }
    pacer.allow(Number.POSITIVE_INFINITY);

    await users.stop();
    const patience = { timeout: BLOCKED_SECONDS * 1000, interval: 2000 };
    await expect.poll(() => (agents.signal.aborted ? [] : clients.unfinished()), patience).toEqual([]);
    await agents.stop();
    await expect.poll(() => unsettledIn(cluster.directory), patience).toEqual([]);
    for (const server of cluster.servers) {
      const site = { url: server.url, directory: cluster.directory };
      expect(await ledger.broken(ledger.facts.length, site), "lost").toEqual([]);
    }
    expect(await cluster.brep("repo", "verify")).toMatchObject({ exitCode: 0 });
    if (!ledger.counts["backups restored"]) await backUpAndRestore(round);
    expect(await Promise.all(cluster.servers.map((server) => server.stop()))).toEqual([0, 0]);
    if (url) await dropDatabase(url);

    const counts = { ...ledger.counts, "CPU seconds": Math.round(cpuSeconds() - cpuBefore) };
    if (process.env.SOAK_LOG) fs.appendFileSync(process.env.SOAK_LOG, `${JSON.stringify(counts)}\n`);
  },
);
