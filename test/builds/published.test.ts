import { expect } from "vitest";
import { IDENTITY, openHere, PUBLISH, packageOf, run, submit } from "../repository/support.js";
import { createBuildSite, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";

const buildtab = "linux** linux x86_64-linux-gnu default\n";
const labels = (taken) => taken.map(({ task }) => `${task.name}/${task.version}`);

async function expectQueued(site, expected) {
  const { queries } = await site.builds();
  const queued = async () => (await queries.builds({ tenant: "", result: "unbuilt" }, { offset: 0, limit: 99 })).items;
  await expect
    .poll(async () => (await queued()).map(({ name, version }) => `${name}/${version}`).sort())
    .toEqual(expected);
}

testOnBothDatabases("a published package is built from its section of the signed repository", async ({ config }) => {
  const options = {
    ...config,
    ...PUBLISH,
    host: "https://pkg.example.org",
    "repository-section": ["stable", "testing"],
  };
  const site = await startBuildSite(options, { buildtab });
  const [fingerprint] = /(\w\w:){31}\w\w/.exec(await run(site, "repo", "key", ...IDENTITY));
  await submit(site, "liba/1.0.0", { section: "stable" });
  await submit(site, "libb/1.0.0", { section: "testing" });
  await expectQueued(site, ["liba/1.0.0", "libb/1.0.0"]);

  expect(await site.takeAll({}, "&r=pkg:example.org/testing")).toMatchObject([
    {
      session: expect.stringMatching(/^\/libb\//),
      resultUrl: "https://pkg.example.org/?build-result",
      task: { repositoryUrl: "https://pkg.example.org/1/testing", repositoryType: "pkg", trust: [fingerprint] },
    },
  ]);
});

testOnBothDatabases("the order of publishing does not decide the order of building", async ({ config }) => {
  const site = await startBuildSite({ ...config, ...PUBLISH }, { buildtab });
  const published = [
    ["app", "depends: libb"],
    ["libb", "depends: liba"],
    ["liba-tests", ""],
  ];
  for (const [name, lines] of published) await submit(site, packageOf(`${name}/1.0.0`, lines));
  await expectQueued(site, ["app/1.0.0", "liba-tests/1.0.0", "libb/1.0.0"]);
  await site.report(await site.take(), "interrupt");

  await submit(site, packageOf("liba/1.0.0", "tests: liba-tests == 1.0.0"));
  await expectQueued(site, ["app/1.0.0", "liba/1.0.0", "libb/1.0.0"]);

  expect(labels(await site.takeAll())).toEqual(["liba/1.0.0", "libb/1.0.0", "app/1.0.0"]);

  await submit(site, packageOf("app/2.0.0", "depends: libb"));
  await expectQueued(site, ["app/2.0.0"]);
  await submit(site, "libb/2.0.0");
  await expectQueued(site, ["app/2.0.0", "libb/2.0.0"]);
  expect(labels(await site.takeAll())).toEqual(["libb/2.0.0", "app/2.0.0"]);
});

testOnBothDatabases("the queue follows what happened to the repository with no server running", async ({ config }) => {
  const site = createBuildSite({ ...config, ...PUBLISH }, { buildtab });
  const { publish } = openHere(site);
  for (const label of ["liba/1.0.0", "libb/1.0.0", "libc/1.0.0"]) await publish(label);
  await site.start();
  await expectQueued(site, ["liba/1.0.0", "libb/1.0.0", "libc/1.0.0"]);
  const [kept, revised] = await site.takeAll();
  await site.report(kept);

  await site.server.stop("SIGKILL");
  await publish("libb/1.0.0+1");
  await site.start();
  await run(site, "repo", "remove", "libc/1.0.0");
  await expect.poll(async () => (await site.summary("")).counts).toMatchObject({ success: 1, queued: 1, building: 0 });

  await site.report(revised, "error");
  expect(labels(await site.takeAll())).toEqual(["libb/1.0.0+1"]);
  expect((await site.summary("")).counts).toMatchObject({ success: 1, building: 1, error: 0 });
});
