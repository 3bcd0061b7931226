import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { BUILDTAB, createBuildSite, packageOf, REPOSITORY, startBuildSite, taskRequest } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { writeFiles } from "../support/scratch.js";
import { startSite } from "../support/site.js";

const BOTH = { machines: ["linux-gcc_12", "windows-msvc_17"] };
const names = (taken) => taken.map(({ task }) => task.name);
const tenants = (taken) => taken.map(({ session }) => session.split("/")[0]);
/** `NAME TARGET-CONFIG PACKAGE-CONFIG` */
const places = (taken) => taken.map(({ session }) => [1, 4, 5].map((part) => session.split("/")[part]).join(" "));
const many = (count) => Array.from({ length: count }, (_, index) => `lib${index}`);

testOnBothDatabases("a task holds what bbot expects, in its order", async ({ config }) => {
  const site = await startBuildSite(
    {
      ...config,
      host: "https://ci.example.org",
      root: "/pkg/",
      "upload-data": ["bindist=up/bindist", "docs=up/docs", "debug=up/debug"],
      "upload-toolchain-exclude": "docs=public",
      "upload-repository-exclude": `debug=${REPOSITORY.name}`,
    },
    { buildtab: `linux** gcc x86_64-pc-linux-gnu/lean "default host" config.cc.coptions="-O3 -g" ~"^W: "\n` },
  );
  const manifest = "libtide/1.0.0+2\nrequires: c++17\ntests: tide-tests == $\ndefault-build-config: config.libtide.x=1";
  await site.queue("t1", [manifest], { repository: { ...REPOSITORY, fingerprint: "AB:CD" } });

  const { text } = await site.send("?build-task", taskRequest());

  expect(text.replace(/\d{19}/, "NS")).toBe(`: 1
session: t1/libtide/1.0.0+2/x86_64-linux-gnu/gcc/default/public/0.17.0/NS
result-url: https://ci.example.org/pkg/@t1?build-result
bindist-upload-url: https://ci.example.org/pkg/@t1?upload=bindist
:
name: libtide
version: 1.0.0+2
repository-url: https://git.example.org/tide.git#main
repository-type: git
trust: AB:CD
requires: c++17
tests: tide-tests == 1.0.0
machine: linux-gcc_12
target: x86_64-linux-gnu
environment: lean
target-config: config.cc.coptions="-O3 -g"
package-config: config.libtide.x=1
host: true
warning-regex: "^W: "`);
  expect(await site.send("?build-task", taskRequest())).toEqual({ status: 200, text: ": 1\nsession:" });
});

testOnBothDatabases("rules and machines decide what an agent gets, once for each toolchain", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", [
    "unix\nbuilds: -windows",
    "picky\nbuild-exclude: linux**\nsmall-build-config: config.picky.small=true\nsmall-builds: gcc",
    "stub/0+1",
  ]);

  expect(await site.takeAll({ machines: ["freebsd-clang"] })).toEqual([]);
  expect(places(await site.takeAll())).toEqual(["unix linux-gcc default", "picky linux-gcc small"]);
  expect(places(await site.takeAll(BOTH))).toEqual(["picky windows-msvc default"]);
  expect(await site.takeAll({ ...BOTH, "toolchain-version": "0.18.0" })).toHaveLength(3);
});

testOnBothDatabases("dependencies come first, across configurations", async ({ config }) => {
  const site = await startBuildSite(config);
  const packages = ["app\ndepends: LibB | other", "libb\ndepends: { liba libc }", "liba\ndepends: libc", "libc"];
  await site.queue("t1", packages);
  await site.queue("t1", ["ignored"]);

  expect(names(await site.takeAll(BOTH))).toEqual(["libc", "liba", "libb", "app"].flatMap((name) => [name, name]));
});

testOnBothDatabases("tenants take turns, whatever their size", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("large", many(20));
  await site.take(BOTH);
  await site.queue("small", ["one\nbuilds: linux", "two\nbuilds: windows"]);
  await site.queue("medium", many(2));

  const order = tenants(await site.takeAll(BOTH));

  expect(order.slice(0, 10).join(" ")).toBe("large small medium large small medium large medium large medium");
  expect(order).toHaveLength(45);
});

testOnBothDatabases("agents that ask at once never share a task", async ({ config }) => {
  const site = await startBuildSite(config);
  await Promise.all(["t1", "t2"].map((id) => site.queue(id, many(20))));

  const agents = Array.from({ length: 12 }, (_, index) => site.takeAll(index % 2 ? BOTH : {}));
  const keys = (await Promise.all(agents)).flat().map(({ session }) => session.replace(/\d+$/, ""));

  expect([keys.length, new Set(keys).size]).toEqual([80, 80]);
});

testOnBothDatabases("test packages go with their package, where their own rules allow", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue(
    "t1",
    ["tide-tests\nbuilds: -windows", "libtide\ntests: tide-tests == $\nexamples: demo\nbenchmarks: lost"],
    {
      testPackages: [packageOf("demo\nbuild-exclude: linux**")],
    },
  );

  const taken = await site.takeAll(BOTH);

  expect(taken.map(({ task }) => [task.name, ...task.tests.map(({ value }) => value)])).toEqual([
    ["libtide", "tide-tests == 1.0.0", "lost"],
    ["libtide", "demo", "lost"],
  ]);
});

testOnBothDatabases("a name that no session could hold does not block the queue", async ({ config }) => {
  const site = await startBuildSite(config);
  const long = `x${randomBytes(4000).toString("hex")}`;

  const planned = await site.queue("t1", [`liba\ndepends: ${long}\na/b-build-config: x\n${long}-build-config: x`]);

  expect(planned.filter(({ excluded }) => excluded?.includes("one part of a path"))).toHaveLength(4);
  expect(places(await site.takeAll())).toEqual(["liba linux-gcc default"]);
});

testOnBothDatabases("auxiliary machines must match and fit", async ({ config }) => {
  const site = await startBuildSite(config);
  const crowd = Array.from({ length: 10 }, (_, index) => `build-auxiliary-e${index}: *-redis`).join("\n");
  await site.queue("t1", [
    "libdb\nbuild-auxiliary-pg: *-postgresql_*\ntests: db-tests",
    "db-tests\nbuild-auxiliary: *-mysql",
  ]);
  await site.queue("t2", [`crowd\nbuilds: linux\n${crowd}`]);
  const auxiliary = (name) => ({ name: `x86_64-linux-${name}`, role: "auxiliary", "ram-minimum": 600 });
  const machines = ["linux-gcc_12", auxiliary("postgresql_16"), auxiliary("mysql")];

  expect(await site.take({ machines: machines.slice(0, 2) })).toBeUndefined();
  expect(await site.take({ machines, "auxiliary-ram": 1199 })).toBeUndefined();
  expect((await site.take({ machines, "auxiliary-ram": 1200 })).task.auxiliaryMachines).toEqual([
    { environment: "pg", name: "x86_64-linux-postgresql_16" },
    { environment: "", name: "x86_64-linux-mysql" },
  ]);
  expect(await site.take({ machines: ["linux-gcc_12", ...Array(10).fill(auxiliary("redis"))] })).toBeUndefined();
  expect(await site.summary("t2")).toMatchObject({ counts: { abort: 1 }, isFinished: true });
});

testOnBothDatabases("the URL narrows an agent to repositories", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba"]);
  await site.queue("t2", ["libb"], { repository: { ...REPOSITORY, name: "pkg:example.org/stable" } });

  expect(await site.takeAll({}, "&r=pkg:example.org/other")).toEqual([]);
  expect(await site.takeAll({}, "&t=ci-github")).toEqual([]);
  expect(tenants(await site.takeAll({}, "&r=x&repository=pkg:example.org/stable"))).toEqual(["t2"]);
  expect(tenants(await site.takeAll({}, "&t=ci"))).toEqual(["t1"]);
});

testOnBothDatabases("an interactive request gets one task, from an agent that offers it", async ({ config }) => {
  const site = await startBuildSite({ ...config, "build-interactive-login": "%(.+) (.+):(\\d+)%ssh -L \\3:$2 $1%" });
  await site.queue("plain", ["liba"]);
  await site.queue("single", ["liba\nbuilds: linux"], { interactive: "error" });
  await site.queue("several", ["liba"], { interactive: "warning" });
  const agent = { "interactive-mode": "true", "interactive-login": "10.0.0.1:5901" };

  expect(await site.take(agent, "&interactive=false")).toBeUndefined();
  expect((await site.takeAll(agent)).map(({ task }) => task.interactive)).toEqual(["error"]);
  expect(tenants(await site.takeAll({ "interactive-mode": "both", "toolchain-name": "other" }))).toEqual(["plain"]);
  await expect(site.take({ ...agent, "interactive-login": "x" })).rejects.toThrow(
    "400 unable to match login info 'one x'",
  );

  const { queries } = await site.builds();
  const [build] = (await queries.builds({ tenant: "single" }, { offset: 0, limit: 9 })).items;
  expect(build).toMatchObject({ state: "building", login: "ssh -L 5901:10.0.0.1 one", isArchived: true });
  expect(await site.summary("several")).toMatchObject({
    counts: { abort: 2 },
    notes: [expect.stringMatching("selects 2")],
  });
});

testOnBothDatabases("a changed buildtab takes effect at the next start, and results outlast it", async ({ config }) => {
  const site = createBuildSite(config);
  const restartWith = async (buildtab) => {
    await site.server?.stop();
    writeFiles(site.directory, { buildtab });
    await site.start();
  };
  await restartWith(BUILDTAB);
  await site.queue("t1", ["liba", "libb"]);
  await site.report(await site.take());

  await restartWith("linux** linux-O3 x86_64-linux-gnu default");
  expect(places(await site.takeAll(BOTH))).toEqual(["liba linux-O3 default", "libb linux-O3 default"]);

  await restartWith(BUILDTAB);
  expect(places(await site.takeAll())).toEqual(["libb linux-gcc default"]);
  expect((await site.summary("t1")).counts).toMatchObject({ success: 1, building: 1, queued: 2 });
});

test("a bad task request gets one line that names the cause", async () => {
  const site = await startBuildSite({ "build-task-request-max-size": 2000 });
  const auxiliary = (name) => taskRequest({ machines: [{ name, role: "auxiliary" }] });
  const cases = [
    ["", "", 400, "task request: task request manifest expected"],
    ["", "agent: one\n", 400, "task request:1:1: format version pair expected: the first line must be ': 1'"],
    ["", taskRequest({ agent: "x".repeat(2000) }), 413, "payload too large"],
    ["", taskRequest({ "toolchain-name": "a/b" }), 400, expect.stringMatching("invalid task request toolchain-name")],
    [
      "",
      taskRequest({ "toolchain-version": "1 2" }),
      400,
      expect.stringMatching("invalid task request toolchain-version"),
    ],
    ["", auxiliary("mysql"), 400, "no OS component in machine name 'mysql'"],
    ["", auxiliary("-mysql"), 400, "no architecture component in machine name '-mysql'"],
    ["&repo=x", taskRequest(), 400, "unknown parameter 'repo'"],
    ["&interactive=yes", taskRequest(), 400, "invalid parameter interactive: expected false, true or both"],
  ];

  for (const [query, body, status, text] of cases)
    expect(await site.send(`?build-task${query}`, body)).toEqual({ status, text });
});

test("without a buildtab, the controller says that it is off", async () => {
  const site = await startSite();

  for (const name of ["build-task", "build-result", "build-force", "ci-cancel=x"]) {
    const reply = await site.fetch(`?${name}`, { method: "POST" });
    expect([reply.status, await reply.text()]).toEqual([501, "not implemented\n"]);
  }
});
