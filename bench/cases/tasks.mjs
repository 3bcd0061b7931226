// Handing out a task with 10,000 packages × 50 configurations, against the same with 100 × 50. Two servers run on
// SQLite, one agent that has all 50 machines asks each in turn over HTTP, and medians are given. "Nothing to do" is
// measured with every build done, and rebuilds turned on but not due. A toolchain's first request is timed alone.
import fs from "node:fs";
import path from "node:path";
import { sql } from "kysely";
import { parsePackageManifest } from "../../dist/build2/package/parse.js";
import { parseTaskResponse } from "../../dist/build2/protocol/task.js";
import { serializeTaskRequest } from "../../dist/build2/protocol/task-request.js";
import { openBuilds } from "../../dist/builds/open.js";
import { loadConfig } from "../../dist/config/config.js";
import { Site } from "../../dist/site/site.js";
import { median, startServer, timed } from "../support/repository.mjs";

const MACHINES = Array.from({ length: 50 }, (_, index) => `linux-m${index}`);
const REPOSITORY = { url: "https://example.org/1", type: "pkg", name: "pkg:example.org" };

function packageOf(_, index) {
  const depends = index > 0 ? `depends: lib${index >> 1}\n` : "";
  const text = `: 1\nname: lib${index}\nversion: 1.0.0\nsummary: A package\nlicense: MIT\n${depends}`;
  return parsePackageManifest(text, { form: "source" });
}

async function createQueue(directory, packages) {
  const config = path.join(directory, "brep.conf");
  fs.mkdirSync(directory);
  fs.writeFileSync(config, "state-dir state\nbuild-config buildtab\n");
  const lines = MACHINES.map((name) => `${name} ${name} x86_64-linux-gnu default\n`);
  fs.writeFileSync(path.join(directory, "buildtab"), lines.join(""));
  const site = new Site(loadConfig(config));
  const builds = await openBuilds(site);
  await builds.createTenant({
    id: "all",
    repository: REPOSITORY,
    packages: Array.from({ length: packages }, packageOf),
  });
  return { site, database: builds.database, server: await startServer(config) };
}

/** Half a million results would take an hour to send, so they are written as the server would leave them. */
async function finishAll({ database }) {
  const now = Date.now();
  await sql`delete from builds`.execute(database);
  await sql`
    insert into builds (job_id, tenant, toolchain, lane_id, phase, is_forced, status, changed_at, soft_at, hard_at)
    select id, tenant, 'public/0.17.0', lane_id, 'built', 0, id % 5, ${now}, ${now}, ${now} from build_jobs`.execute(
    database,
  );
  await sql`delete from build_turns`.execute(database);
}

async function ask({ server }, expectsTask, toolchainName = "public") {
  const machines = MACHINES.map((name) => ({ id: "1", name, summary: name }));
  const body = serializeTaskRequest({ agent: "bench", toolchainName, toolchainVersion: "0.17.0", machines });
  const task = parseTaskResponse(await server.request("?build-task", { method: "POST", body }));
  if (Boolean(task) !== expectsTask) throw new Error(expectsTask ? "no task came" : "a task came");
}

async function compare(work, queues, rounds, request) {
  const times = queues.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, queue] of queues.entries()) times[index].push(await timed(() => request(queue, round)));
  }
  const [ours, reference] = times.map(median);
  const ratio = ours / reference;
  return { work, ours, reference, unit: "ms", ratio, target: "within 2 × 100 × 50", met: ratio <= 2 };
}

export default async function ({ scratch, quick }) {
  const [packages, rounds] = quick ? [1000, 31] : [10_000, 201];
  const size = `${packages.toLocaleString("en")} × 50`;
  const queues = [];
  try {
    queues.push(await createQueue(path.join(scratch, "large"), packages));
    queues.push(await createQueue(path.join(scratch, "small"), 100));
    const rows = [
      await compare(`hand out a task, ${size}`, queues, rounds, (queue) => ask(queue, true)),
      await compare(`a toolchain's first task, ${size}`, queues, 9, (queue, round) => ask(queue, true, `new${round}`)),
    ];
    for (const queue of queues) await finishAll(queue);
    return [...rows, await compare(`nothing to do, ${size}`, queues, rounds, (queue) => ask(queue, false))];
  } finally {
    for (const { server, site } of queues) {
      await server.stop();
      await site[Symbol.asyncDispose]();
    }
  }
}
