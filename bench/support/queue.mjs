// A site on SQLite whose queue holds any number of packages in 50 configurations.
import fs from "node:fs";
import path from "node:path";
import { sql } from "kysely";
import { parsePackageManifest } from "../../dist/build2/package/parse.js";
import { openBuilds } from "../../dist/builds/open.js";
import { loadConfig } from "../../dist/config/config.js";
import { Site } from "../../dist/site/site.js";
import { startServer } from "./repository.mjs";

export const MACHINES = Array.from({ length: 50 }, (_, index) => `linux-m${index}`);
const REPOSITORY = { url: "https://example.org/1", type: "pkg", name: "pkg:example.org" };

function packageOf(_, index) {
  const depends = index > 0 ? `depends: lib${index >> 1}\n` : "";
  const text = `: 1\nname: lib${index}\nversion: 1.0.0\nsummary: A package\nlicense: MIT\n${depends}`;
  return parsePackageManifest(text, { form: "source" });
}

export async function createQueue(directory, packages) {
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
  return { config, site, database: builds.database, server: await startServer(config) };
}

/** Half a million results would take an hour to send, so they are written as the server would leave them. */
export async function finishAll({ database }) {
  const now = Date.now();
  const machine = { name: "linux-m0", summary: "A machine" };
  const operations = ["configure", "update", "test"].map((name) => ({ name, status: "success", size: 0 }));
  const result = JSON.stringify({ finishedAt: now, duration: 60_000, machine, auxiliaryMachines: [], operations });
  await sql`delete from builds`.execute(database);
  await sql`
    insert into builds (job_id, tenant, toolchain, lane_id, phase, is_forced, status, changed_at, soft_at, hard_at, result)
    select id, tenant, 'public/0.17.0', lane_id, 'built', 0, id % 5, ${now}, ${now}, ${now}, ${result}
    from build_jobs`.execute(database);
  await sql`delete from build_turns`.execute(database);
}
