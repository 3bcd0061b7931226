import os from "node:os";
import { execa } from "execa";
import { beforeEach, describe, expect, test } from "vitest";
import { startAgent } from "../agent/controller.js";
import { agentHome } from "../agent/local.js";
import { startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { CI } from "../support/site.js";
import { gitServer, packageFiles } from "./git-server.js";
import { open } from "./support.js";

beforeEach((context) => needs(context, "git"));

const onDay = (day) => `2030-02-0${day}T00:00:00Z`;
const pinsOf = ({ packages }) =>
  Object.fromEntries(
    packages.map((each) => [`${each.manifest.name}/${each.manifest.version.text}`, each.pinnedFragment()]),
  );

async function releases(options = {}) {
  const server = await gitServer(options);
  const repository = server.repository("hello.git");
  const first = repository.commit(packageFiles("hello", "1.0.0"), onDay(1));
  repository.git("tag", "v1.0.0");
  const second = repository.commit(packageFiles("hello", "1.1.0"), onDay(2));
  repository.git("tag", "--annotate", "--message=Release", "v1.1.0");
  const head = repository.commit(packageFiles("hello", "2.0.0"), onDay(3));
  return { server, repository, first, second, head };
}

test("every kind of fragment pins each version to its own commit", async () => {
  const { server, repository, first, second, head } = await releases();
  repository.git("update-ref", "refs/pull/7/head", head);
  const tagged = { "hello/1.0.0": first, "hello/1.1.0": second };
  const expected = {
    "": tagged,
    "#v1.*": tagged,
    [`#${first},${second}`]: tagged,
    "##main": { ...tagged, "hello/2.0.0": head },
    "#v1.1.0": { "hello/1.1.0": second },
    "#main": { "hello/2.0.0": head },
    "#HEAD": { "hello/2.0.0": head },
    [`#${head.slice(0, 8)}`]: { "hello/2.0.0": head },
    [`#main@${first}`]: { "hello/1.0.0": `main@${first}` },
    "#pull/7/head": { "hello/2.0.0": `/pull/7/head@${head}` },
  };
  for (const [fragment, pins] of Object.entries(expected))
    expect(pinsOf(await open(server, repository.url + fragment)), fragment).toEqual(pins);
});

test("a pin lists another commit only for a package that its own commit lacks", async () => {
  const server = await gitServer();
  const repository = server.repository("tide.git");
  const commit = (day, files) => {
    const list = Object.keys(files).flatMap((name) => (name.endsWith("/manifest") ? name.slice(0, -8) : []));
    const id = repository.commit(
      { ...files, "packages.manifest": `: 1\n${list.map((each) => `location: ${each}\n`).join(":\n")}` },
      onDay(day),
    );
    repository.git("tag", `v${day}.0.0`);
    return id;
  };
  const tide = (version) => packageFiles("tide", version, "depends: libtide ^1.0.0\n", "tide");
  const one = commit(1, { ...tide("1.0.0"), ...packageFiles("libtide", "1.0.0", "", "libtide") });
  const two = commit(2, packageFiles("libtide", "1.1.0", "", "libtide"));
  const three = commit(3, tide("3.0.0"));
  const four = commit(4, {
    ...packageFiles("tide", "4.0.0", "depends: libtide ^1.0.0\nold-build-config: ?libtide/1.0.0\n", "tide"),
    ...packageFiles("libtide", "1.0.0-b.1", "", "libtide"),
  });
  expect(pinsOf(await open(server, repository.url))).toEqual({
    "tide/1.0.0": one,
    "libtide/1.0.0": one,
    "libtide/1.1.0": two,
    "tide/3.0.0": `${two},${three}`,
    "libtide/1.0.0-b.1": four,
    "tide/4.0.0": `${one},${two},${four}`,
  });
});

describe.for(["smart", "old", "dumb"])("on a server that is %s, a pinned commit", (protocol) => {
  /** Pins the tip of a branch, changes the repository, and reads the pinned location. */
  async function pinThen(change) {
    const { server, repository } = await releases({ protocol });
    const { git } = repository;
    git("switch", "--quiet", "--create", "topic");
    const commit = repository.commit(packageFiles("hello", "3.0.0"));
    git("update-server-info");
    const [{ pinnedFragment }] = (await open(server, `${repository.url}#topic`)).packages;
    const later = repository.commit(packageFiles("hello", "3.0.0", "# Changed.\n"));
    git("switch", "--quiet", "main");
    change(git, later);
    git("reflog", "expire", "--expire=now", "--all");
    git("gc", "--quiet", "--prune=now");
    return { commit, reading: open(server, `${repository.url}#${pinnedFragment()}`) };
  }

  test.for([
    ["has moved", () => {}],
    ["was merged and deleted", (git) => git("merge", "--quiet", "topic") + git("branch", "--delete", "topic")],
    [
      "lives on in a pull request",
      (git, later) => git("update-ref", "refs/pull/7/head", later) + git("branch", "-D", "topic"),
    ],
  ])("is read when its branch %s", async ([, change]) => {
    const { commit, reading } = await pinThen(change);
    expect((await reading).packages.map((each) => each.commit)).toEqual([commit]);
  });

  test.for([
    ["was rewritten", (git) => git("branch", "--force", "topic", "main")],
    ["was deleted", (git) => git("branch", "-D", "topic")],
  ])("is said to be gone when its branch %s", async ([, change]) => {
    const { commit, reading } = await pinThen(change);
    await expect(reading).rejects.toThrow(`has no commit ${commit}: it is gone`);
  });
});

describe("a CI request", () => {
  async function requested(fragment, config = {}) {
    const made = await releases();
    const site = await startBuildSite({
      ...CI,
      ...config,
      "ci-handler": "builtin:load",
      "ci-repository-allow": made.server.host,
    });
    const { git, url, commit } = made.repository;
    git("update-ref", "refs/pull/7/head", git("commit-tree", "-m", "Proposal", "-p", "HEAD", "v1.0.0^{tree}"));
    const { reference } = await site.post("?ci", { repository: url + fragment });
    commit(packageFiles("hello", "4.0.0"), onDay(4));
    git("tag", "--force", "v1.1.0");
    git("update-ref", "refs/pull/7/head", git("commit-tree", "-m", "More", "-p", "pull/7/head", "HEAD^{tree}"));
    const tasks = await site.takeAll({ machines: ["linux-gcc_12"] });
    const get = (path) => fetch(`${site.url}@${reference}${path}`);
    return {
      ...made,
      locations: Object.fromEntries(tasks.map(({ task }) => [task.version, task.repositoryUrl])),
      html: await (await get("")).text(),
      tenant: (await (await get("/-/api/status")).json()).tenant,
      rows: (await (await get("/-/api/matrix")).json()).rows,
    };
  }

  testOnBothDatabases("for a branch gives agents the commit, and shows it beside the location", async ({ config }) => {
    const { repository, head, locations, html, tenant } = await requested("#main", config);
    expect(locations).toEqual({ "2.0.0": `${repository.url}#${head}` });
    expect(tenant).toMatchObject({ repository: `${repository.url}#main`, commit: head });
    expect(html).toContain(`<dt>Commit</dt><dd><code>${head}</code>`);
  });

  testOnBothDatabases("for several tags does so for each version", async ({ config }) => {
    const { repository, first, second, locations, html, tenant, rows } = await requested("", config);
    expect(locations).toEqual({ "1.0.0": `${repository.url}#${first}`, "1.1.0": `${repository.url}#${second}` });
    expect(tenant).not.toHaveProperty("commit");
    expect(rows.map(({ commit }) => commit)).toEqual([second, first]);
    expect(html).toContain(`1.0.0 · ${first.slice(0, 12)}`);
  });

  test.for(["#main", "#v1.1.0", "#pull/7/head"])(
    "for %s leads bpkg to the version that was loaded",
    async (fragment, context) => {
      needs(context, "bpkg", "b");
      const [[version, location]] = Object.entries((await requested(fragment)).locations);
      const home = scratchDirectory();
      const { stdout } = await execa("bpkg", ["rep-info", "--packages", location], { cwd: home, env: { HOME: home } });
      expect(stdout.trim()).toBe(`hello/${version}`);
    },
  );
});

test("the agent's log says that a rewritten commit is gone", { timeout: 120_000 }, async (context) => {
  needs(context, "bwrap", "make");
  const { server, repository, head } = await releases();
  const site = await startBuildSite(
    { ...CI, "ci-handler": "builtin:load", "ci-repository-allow": server.host },
    { buildtab: `** any ${os.machine()}-linux-gnu default\n` },
  );
  const { reference } = await site.post("?ci", { repository: `${repository.url}#main` });
  repository.git("commit", "--quiet", "--amend", "--message=Rewritten");
  repository.git("reflog", "expire", "--expire=now", "--all");
  repository.git("gc", "--quiet", "--prune=now");
  startAgent(agentHome(), "--controller", site.url, "--allow", server.url, "--recipe", "make");

  const result = async () => (await (await site.fetch(`@${reference}/-/api/builds`)).json()).items[0]?.result;
  await expect.poll(result, { timeout: 40_000, interval: 250 }).toMatchObject({ status: "error" });
  expect(await (await site.fetch((await result()).log)).text()).toContain(`has no commit ${head}: it is gone`);
});
