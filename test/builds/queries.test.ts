import { expect, test } from "vitest";
import { LargeAnswerCache } from "../../src/builds/queries/large-answer-cache.js";
import { BUILDTAB, createBuildSite, keyOf, packageOf, REPOSITORY, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";

const ALL = { offset: 0, limit: 100 };
const buildtab = `${BUILDTAB}linux*-icc linux-icc x86_64-linux-gnu "all default hidden"\n`;

testOnBothDatabases("builds are listed newest first, under every filter", async ({ config }) => {
  const site = await startBuildSite(config, { buildtab });
  const { queries } = await site.builds();
  await site.queue("t1", ["lib_a/1.0.0+1", "libxa\nbuilds: -windows", "tool\nbuilds: -windows"]);
  await site.queue("secret", ["hush\nbuilds: linux"], { isPrivate: true });
  const statuses = { lib_a: "success", libxa: "abort", hush: "success" };
  for (const taken of await site.takeAll()) {
    await site.pass(1);
    if (statuses[taken.task.name]) await site.report(taken, statuses[taken.task.name]);
  }
  await site.take({ machines: ["linux-icc"], "toolchain-name": "intel" });
  const names = async (filter, slice = ALL) =>
    (await queries.builds(filter, slice)).items.map(({ name }) => name).join(" ");

  const cases = [
    [{}, "libxa lib_a tool"],
    [{ tenant: "secret" }, "hush"],
    [{ tenant: "" }, ""],
    [{ name: "LIB_A" }, "lib_a"],
    [{ name: "*_?" }, "lib_a"],
    [{ name: "!lib*" }, "tool"],
    [{ name: "lib[_]a" }, "lib_a"],
    [{ name: "LIB[W-Y]?" }, "libxa"],
    [{ name: "lib[!x]a" }, "lib_a"],
    [{ name: "![k-m]*" }, "tool"],
    [{ name: "[^t]ool" }, "tool"],
    [{ name: "[]t\\[:-]ool" }, "tool"],
    [{ name: "[z-a]*" }, ""],
    [{ name: "[!z-a]ool" }, "tool"],
    [{ name: "[t]o.l" }, ""],
    [{ name: "[t]oo" }, ""],
    [{ name: "[t]oo[l" }, ""],
    [{ version: "1.0.[0-9]+[!2]", targetConfig: "linux[-]gcc" }, "lib_a"],
    [{ name: "%' or 1=1 --\\*" }, ""],
    [{ version: "1.0.0 1" }, "lib_a"],
    [
      { toolchain: "public-0.17.0", target: "x86_64-*", packageConfig: "default", targetConfig: "*-?cc" },
      "libxa lib_a tool",
    ],
    [{ toolchain: "intel-*" }, ""],
    [{ targetConfig: "linux-icc" }, "lib_a"],
    [{ result: "success" }, "lib_a"],
    [{ result: "warning" }, "libxa"],
    [{ result: "abnormal" }, ""],
    [{ result: "building" }, "tool"],
    [{ result: "pending" }, ""],
    [{ result: "unbuilt" }, "lib_a"],
  ];
  for (const [filter, expected] of cases) expect(await names(filter), JSON.stringify(filter)).toBe(expected);
  expect(await queries.builds({}, { offset: 1, limit: 1 })).toMatchObject({ total: 3, items: [{ name: "lib_a" }] });
  expect(await queries.tenants(ALL)).toMatchObject({ total: 1, items: [{ id: "t1" }] });
  expect(await queries.toolchains("secret")).toEqual([{ name: "public", version: "0.17.0" }]);
  expect(await queries.agents()).toMatchObject([{ toolchainName: "intel", machines: ["linux-icc"] }, { name: "one" }]);
});

testOnBothDatabases("the matrix and the notes say what is built, and why not", async ({ config }) => {
  const site = await startBuildSite({ ...config, "build-credentials": "in-task" }, { buildtab });
  const { queries } = await site.builds();
  const repository = { ...REPOSITORY, url: "https://me:secret@git.example.org/tide.git#main" };
  await site.queue("t1", ["liba", "libb\nbuilds: -windows ; Needs fork. Sorry."], { repository });
  await site.queue("nothing", ["libc\nbuilds: &linux\nbuild-exclude: linux**", "stub/0+1"]);

  expect((await queries.tenant("t1")).repositoryUrl).toBe(REPOSITORY.url);
  expect((await site.summary("t1")).notes[0]).toBe("No agent has asked for work lately.");
  const taken = await site.take();
  await expect(queries.logs(keyOf(taken))).rejects.toThrow("package build configuration expired: state is building");
  await site.report(taken, "warning", { "test-status": "warning", "test-log": "é" });
  await expect(queries.logs(keyOf(taken), "update")).rejects.toThrow("no operation");

  const { columns, rows, totalPackages } = await queries.matrix("t1", ALL);
  expect([columns.map(({ name }) => name), totalPackages]).toEqual([["linux-gcc", "windows-msvc"], 2]);
  const result = { machine: { name: "linux-gcc_12" }, operations: [{ name: "test", status: "warning", size: 2 }] };
  expect(rows.map(({ cells }) => cells)).toMatchObject([
    [{ builds: [{ state: "built", status: "warning", result }] }, { builds: [{ state: "queued", toolchainName: "" }] }],
    [
      { builds: [{ state: "queued", toolchainName: "public" }] },
      { builds: [], excluded: "needs fork (builds: -windows)" },
    ],
  ]);
  expect((await site.summary("t1")).notes).toEqual([
    "Agents last offered the machines linux-gcc_12.",
    "windows-msvc (x86_64-microsoft-win32) waits for an agent with a machine that matches windows*-msvc*.",
  ]);
  expect((await site.summary("nothing")).notes).toEqual([
    "libc/1.0.0 is not built for linux-gcc: build-exclude: linux**.",
    "libc/1.0.0 is not built for windows-msvc: builds: &linux.",
    "stub/0+1 is not built for linux-gcc, windows-msvc: a stub is never built.",
  ]);
});

testOnBothDatabases("a toolchain whose agents are gone is no longer waited for", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba\nbuilds: linux", "libb\nbuilds: linux"]);
  await site.take({ "toolchain-version": "0.16.0" });
  for (const taken of await site.takeAll()) await site.report(taken);
  expect((await site.summary("t1")).counts).toMatchObject({ success: 2, building: 1, queued: 1 });

  await site.pass(4 * 3600);

  expect(await site.summary("t1")).toMatchObject({ total: 2, isFinished: true });
});

testOnBothDatabases("the notes follow agents that change or fall silent", async ({ config }) => {
  const site = await startBuildSite(config);
  const notes = async (tenant) => (await site.summary(tenant)).notes;
  await site.queue("t1", ["liba\nbuilds: linux"]);
  await site.take({ machines: ["linux-clang"] });
  await site.take({ machines: ["linux-icc"] });
  expect(await notes("t1")).toContain("Agents last offered the machines linux-icc.");

  await site.take();
  await site.queue("t2", ["libb\nbuilds: linux", "libc\nbuilds: linux"]);
  expect(await notes("t2")).toEqual([expect.stringMatching(/^No agent has asked for the new builds of linux-gcc yet/)]);
  await site.take();
  expect(await notes("t2")).toEqual([]);
});

test("a preview lists what would build, and queues nothing", async () => {
  const builds = await createBuildSite().builds();

  const planned = await builds.preview(["app\ndepends: liba\nbuilds: linux", "liba\ntests: app"].map(packageOf));

  expect(planned.map(({ name, targetConfig, excluded }) => [name, targetConfig, excluded])).toEqual([
    ["liba", "linux-gcc", undefined],
    ["liba", "windows-msvc", undefined],
    ["app", "linux-gcc", "built as a part of liba"],
    ["app", "windows-msvc", "built as a part of liba"],
  ]);
  expect((await builds.queries.summary({})).total).toBe(0);
});

testOnBothDatabases("among builds of one time, the greater version comes first", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["libb/1.9.0", "libb/1.10.0", "liba/1.0.0", "libb/1.10.0-b.1"]);
  const filter = { result: "unbuilt", targetConfig: "linux-gcc" };
  const { items } = await (await site.builds()).queries.builds(filter, ALL);
  expect(items.map(({ version }) => version)).toEqual(["1.0.0", "1.10.0", "1.10.0-b.1", "1.9.0"]);
});

testOnBothDatabases("a forced build is pending until its rebuild begins", async ({ config }) => {
  const site = await startBuildSite({ ...config, "build-forced-rebuild-timeout": 0 });
  await site.queue("t1", ["liba"]);
  const pending = async () => (await (await site.builds()).queries.builds({ result: "pending" }, ALL)).total;
  const build = "pn=liba&pv=1.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0";
  await site.take();
  await site.fetch(`@t1/?build-force&${build}&reason=stuck`);
  expect(await pending()).toBe(1);
  await site.pass(1);
  expect(await site.take()).toBeDefined();
  expect(await pending()).toBe(0);
});

test.for([
  ["large", 10_000_000, [2, 2]],
  ["small", 10, [2, 3]],
])("requests that come together share a %s answer only if it may be cached", async ([, total, expected]) => {
  const cache = new LargeAnswerCache();
  let computed = 0;
  const compute = async () => {
    if (++computed === 1) throw new Error("the first attempt fails");
    return { total, number: computed };
  };

  const [failed, ...others] = await Promise.allSettled([1, 2, 3].map(() => cache.get("question", compute)));

  expect([failed.status, others.map(({ value }) => value.number)]).toEqual(["rejected", expected]);
});
