import { expect, test } from "vitest";
import { createBuildSite, keyOf, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";

const DAY = 86400;
const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${10 + index}`);
const namesOf = (tasks) => tasks.map(({ task }) => task.name);

testOnBothDatabases(
  "the random order mixes packages and tenants, and hands out each build once",
  async ({ config }) => {
    const site = await startBuildSite({ ...config, "build-package-order": "random" });
    const [together, alone] = [numbered("liba", 20), numbered("libb", 15)];
    await site.queue("large", together);
    for (const name of alone) await site.queue(name, [name]);

    const tasks = (await Promise.all([site.takeAll(), site.takeAll({ agent: "two" })])).flat();
    expect(namesOf(tasks).sort()).toEqual([...together, ...alone]);
    await site.report(tasks[0], "interrupt");
    expect(namesOf(await site.takeAll())).toEqual([tasks[0].task.name]);

    const order = namesOf(await site.takeAll({ machines: ["windows-msvc"] }));
    expect(order.toSorted()).toEqual([...together, ...alone]);
    expect(order.filter((name) => together.includes(name))).not.toEqual(together);
    expect(order.filter((name) => alone.includes(name))).not.toEqual(alone);
  },
);

test.for(["stable", "random"])("an interactive build comes first in the %s order", async (order) => {
  const site = await startBuildSite({ "build-package-order": order });
  for (const name of numbered("lib", 5)) await site.queue(name, [name]);
  await site.queue("person", ["libstuck\nbuilds: linux"], { interactive: "error" });

  const first = await site.take({ "interactive-mode": "both", "interactive-login": "ssh builder" });

  expect(keyOf(first).tenant).toBe("person");
});

test("an unknown order is a warning, and an expiry for no toolchain is an error", async () => {
  const warned = await createBuildSite({ "build-package-order": "sorted" }).brep("check");
  expect([warned.exitCode, warned.stdout + warned.stderr]).toEqual([0, expect.stringContaining("so stable is used")]);
  const refused = await createBuildSite({ "build-toolchain-expiry": "=60" }).brep("check");
  expect([refused.exitCode, refused.stderr]).toEqual([1, expect.stringMatching(/:3: .*'' is not a toolchain/)]);
});

testOnBothDatabases("each toolchain's results expire at its own age, and are built again", async ({ config }) => {
  const site = await startBuildSite({
    ...config,
    "build-soft-rebuild-timeout": 0,
    "build-hard-rebuild-timeout": 0,
    "build-toolchain-expiry": [`*=${5 * DAY}`, `stage=${DAY}`, "stage/0.16=0"],
  });
  const agents = [{}, { "toolchain-name": "stage" }, { "toolchain-name": "stage", "toolchain-version": "0.16.0" }];
  async function buildAll() {
    const built = [];
    for (const agent of agents) {
      const tasks = await site.takeAll(agent);
      for (const task of tasks) await site.report(task);
      built.push(namesOf(tasks));
    }
    return built;
  }
  const clean = async (...flags) => (await site.brep("clean", "builds", "--older-than", "3d", ...flags)).stdout;
  await site.queue("archived", ["libold\nbuilds: linux"]);
  await buildAll();
  await site.brep("builds", "archive", "--older-than", "0s");
  await site.queue("live", ["liba", "libb"]);
  await buildAll();
  await site.pass(2 * DAY);

  expect(await clean("--dry-run")).toBe("would remove 3 expired builds with the toolchain stage/0.17.0\n");
  expect(await clean()).toBe("removed 3 expired builds with the toolchain stage/0.17.0\n");
  expect((await site.brep("builds", "monitor", "stage/0.17.0")).stdout).toBe("");
  expect(await buildAll()).toEqual([[], ["liba", "libb"], []]);

  await site.pass(4 * DAY);
  expect(await clean()).toBe(
    "removed 3 expired builds with the toolchain public/0.17.0\nremoved 2 expired builds with the toolchain stage/0.17.0\n",
  );
  expect(await buildAll()).toEqual([["liba", "libb"], ["liba", "libb"], []]);
});
