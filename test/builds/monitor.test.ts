import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { allowedDelay } from "../../src/builds/timeouts.js";
import { loadConfig } from "../../src/config/config.js";
import { openDatabase } from "../../src/platform/db/database.js";
import { MIGRATIONS } from "../../src/site/migrations/list.js";
import { brep } from "../support/brep.js";
import { BUILDTAB, createBuildSite, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { createSite } from "../support/site.js";

const HOUR = 3600;
const LINUX = "linux-gcc/x86_64-linux-gnu";
const WINDOWS = "windows-msvc/x86_64-microsoft-win32";
const ON_LINUX = { buildtab: BUILDTAB.replace(/^windows.*/m, "") };

async function monitor(site, ...args) {
  const { stdout, stderr, exitCode } = await site.brep("builds", "monitor", ...args);
  expect([stderr, exitCode]).toEqual(["", 0]);
  return stdout;
}
const text = (...lines) => `${lines.join("\n")}\n`;

async function buildAll(site, request = {}) {
  for (const task of await site.takeAll(request)) await site.report(task);
}

testOnBothDatabases(
  "reports first builds and rebuilds once they are late, and not again too soon",
  async (database) => {
    const site = await startBuildSite(database.config);
    const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).publicKey.export({ type: "spki", format: "pem" });
    await site.queue("one", ["liba", "liba/2.0.0", `libbot\nbuilds: windows\nbuild-bot:\\\n${key}\\\n`]);
    await buildAll(site);

    await site.pass(26 * HOUR);
    expect(await monitor(site, "public")).toBe("");
    await site.pass(2 * HOUR);
    await site.report(await site.take());
    // A rebuild that has been handed out is still late.
    await site.take();
    expect(await monitor(site, "public", "--report-timeout", "1d")).toBe(
      text(
        "Package soft rebuild delays (4/4 including 1/1 custom):",
        "  public",
        `    ${LINUX} (1/1)`,
        `    ${WINDOWS} (3/3 including 1/1 custom)`,
      ),
    );
    expect(await monitor(site, "public", "--report-timeout", "86400")).toBe("");
    expect(
      await monitor(site, "public", "--full-report", "--soft-rebuild-timeout=0", "--hard-rebuild-timeout=1d"),
    ).toBe(
      text(
        "Package hard rebuild delays (4 including 1 custom):",
        "  public",
        `    ${LINUX}`,
        "      liba/2.0.0 default one",
        "",
        `    ${WINDOWS}`,
        "      liba/2.0.0 default one",
        "      liba/1.0.0 default one",
        "      libbot/1.0.0 default (custom bot) one",
      ),
    );

    await site.queue("two", ["libb\nbuilds: linux"]);
    await site.pass(2 * HOUR);
    expect(await monitor(site, "public", "--report-timeout", "1d", "--soft-rebuild-timeout", "1h")).toBe(
      text("Package soft rebuild delays (2/6 including 0/1 custom):", "  public", `    ${LINUX} (2/3)`),
    );
    await site.pass(23 * HOUR);
    expect(await monitor(site, "public", "--report-timeout", "1d")).toContain("(4/4 including 1/1 custom):");
    await monitor(site, "stage", "--clean");
    expect(await monitor(site, "public", "--report-timeout", "1d")).toContain("(4/4 including 1/1 custom):");
  },
);

testOnBothDatabases(
  "a new toolchain or buildtab line has time to catch up, and an absent one has not",
  async (database) => {
    const site = await startBuildSite(database.config, ON_LINUX);
    await site.queue("one", ["liba"]);
    await buildAll(site);
    await site.pass(30 * HOUR);
    await buildAll(site, { "toolchain-version": "0.18.0" });
    await site.take({ "toolchain-name": "stage" });
    await site.server.stop();
    fs.writeFileSync(site.path("buildtab"), BUILDTAB);
    await site.start();

    expect(await monitor(site)).toBe("");
    expect(await monitor(site, "public", "stage")).toBe("");
    expect(await monitor(site, "public/0.17", "public/0.18.0", "absent")).toBe(
      text("Package soft rebuild delays (2):", "  public/0.17", `    ${LINUX} (1)`, "", "  absent", `    ${LINUX} (1)`),
    );
  },
);

testOnBothDatabases(
  "a request that was archived unbuilt is reported once, and a canceled one never",
  async (database) => {
    const site = await startBuildSite(database.config, ON_LINUX);
    await site.queue("built", ["liba"]);
    await buildAll(site);
    await site.queue("unbuilt", ["libb"]);
    await site.queue("canceled", ["libc"]);
    await site.post("?ci-cancel=canceled", { reason: "wrong branch" });
    await site.pass(HOUR);
    await site.brep("builds", "archive", "--older-than", "1m");
    await site.queue("later", ["libd"]);
    await site.take({ "toolchain-name": "newer" });

    const asked = ["public", "newer", "--full-report", "--report-timeout", "60"];
    const full = fs.openSync("/dev/full", "w");
    expect((await brep(["builds", "monitor", ...asked, "--config", site.config], { stdout: full })).exitCode).toBe(1);
    fs.closeSync(full);
    expect(await monitor(site, ...asked)).toBe(
      text("Package hard rebuild delays (1/1):", "  public", `    ${LINUX}`, "      libb/1.0.0 default unbuilt"),
    );
    await site.pass(HOUR);
    expect(await monitor(site, ...asked)).toBe("");
  },
);

testOnBothDatabases("the metrics count what the monitor reports, and follow the builds", async ({ config }) => {
  const site = createBuildSite({ ...config, "build-monitor-toolchain": "public" });
  await site.queue("old", ["libold\nbuilds: windows"]);
  await site.brep("builds", "archive", "--older-than", "0s");
  await site.queue("one", ["liba", "libb"]);
  await site.pass(30 * HOUR);
  await site.start();
  async function scrape(line) {
    const series = new RegExp(`^brep_builds_(\\w+){toolchain="public",target_config="${line}",.*} (\\d+)$`, "gm");
    const found = [...(await (await site.fetch("-/metrics")).text()).matchAll(series)];
    return Object.fromEntries(found.map(([, name, value]) => [name, Number(value)]));
  }

  const late = { soft_delayed: 2, hard_delayed: 0, missing: 1, waiting: 2 };
  await expect.poll(() => scrape("windows-msvc")).toMatchObject(late);
  expect(Math.round((await scrape("linux-gcc")).longest_wait_seconds / HOUR)).toBe(30);
  await buildAll(site);
  const none = { soft_delayed: 0, hard_delayed: 0, missing: 0, waiting: 0, longest_wait_seconds: 0 };
  await expect.poll(() => scrape("linux-gcc"), { timeout: 100_000 }).toEqual(none);
});

testOnBothDatabases("a job that an earlier release queued has waited since its package came", async (database) => {
  const old = await openDatabase(database.options, new Map([...MIGRATIONS].filter(([name]) => name < "009")));
  for (const statement of [
    "insert into build_tenants (id, is_private, created_at) values ('one', 0, 5)",
    "insert into build_packages values (1, 'one', 'liba', 'liba', '1.0.0', '1', null, null, 1, '{}', '', 5)",
    `insert into build_lanes values (1, '', 'x86_64-linux-gnu', 'linux-gcc', null, '{"bots":null}', 1)`,
    "insert into build_jobs values (1, 1, 'one', 'default', 1, 1)",
    "insert into build_queues values ('public/0.17.0', 1, 1, 5)",
  ]) {
    await sql.raw(statement).execute(old);
  }
  await old.destroy();

  const late = (kind) => [`Package ${kind} rebuild delays (1):`, "  public", `    ${LINUX} (1)`];
  expect(await monitor(createBuildSite(database.config), "public")).toBe(text(...late("hard"), "", ...late("soft")));
});

const NIGHT = { "build-alt-hard-rebuild-start": "23:00", "build-alt-hard-rebuild-stop": "01:00" };

test.for([
  [{}, 171],
  [{ ...NIGHT, "build-hard-rebuild-timeout": 0 }, 0],
  [NIGHT, 171],
  [{ ...NIGHT, "build-hard-rebuild-timeout": HOUR }, 5],
  [{ ...NIGHT, "build-alt-hard-rebuild-timeout": 200 * HOUR }, 203],
])("with %j, a hard rebuild is late after %i hours", ([options, hours]) => {
  expect(allowedDelay(loadConfig(createSite(options).config), "hard")).toBe(hours * HOUR);
});

test.for([
  [["public/"], "'public/' is not a toolchain"],
  [["public", "public/0.18.0"], "both with and without a version"],
  [["--report-timeout", "soon"], "Expected a number and a unit"],
])("refuses %j", async ([args, message]) => {
  const { exitCode, stderr } = await createBuildSite().brep("builds", "monitor", ...args);
  expect([exitCode, stderr]).toEqual([1, expect.stringContaining(message)]);
});
