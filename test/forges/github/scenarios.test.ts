import { expect, test } from "vitest";
import { all, CONCLUSION, finish, LINUX, PATIENCE, startWorld, WINDOWS } from "./site.js";

// The scenarios that upstream lists for testing its App. Each has a repository of its own, so that
// several can run at once on one server.

const LINUX_FAILED = { ...all("failure"), [WINDOWS]: "success" };
const callsOf = (github, route) => github.calls.filter((call) => call.route.includes(route));

/** Runs the named scenarios side by side. A failure says which one it was. */
async function runAll(world, scenarios) {
  const run = ([name, scenario], index) =>
    scenario(world.project(`project-${index}`)).catch((error) => {
      error.message = `${name}: ${error.message}`;
      throw error;
    });
  await Promise.all(Object.entries(scenarios).map(run));
}

/** Fails one build, and then re-runs that check, and after it the whole suite. */
async function failAndRerun(site, commit, location) {
  const [first] = await commit.build("error", "success");
  expect(first.task.repositoryUrl).toContain(location);
  await commit.shows(LINUX_FAILED);

  const [tenant, windows] = [commit.tenant(), commit.check(WINDOWS).id];
  // "Re-run failed checks" asks for the conclusion too.
  await commit.rerunCheck(CONCLUSION);
  await commit.rerunCheck(LINUX);
  const [again] = await commit.take(1);
  await commit.shows({ ...all("in_progress"), [WINDOWS]: "success" });
  await finish(site, again, "success");
  await commit.shows(all("success"));
  expect([commit.tenant(), commit.check(WINDOWS).id]).toEqual([tenant, windows]);

  await commit.rerunSuite();
  const [second] = await commit.build("error", "success");
  expect(second.task.repositoryUrl).toContain(location);
  await commit.shows(LINUX_FAILED);
  expect(commit.tenant()).not.toBe(tenant);
}

/** Shows that nothing canceled a commit's builds. */
async function stillBuilds(site, commit, tasks) {
  for (const task of tasks) await finish(site, task, "success");
  await commit.shows(all("success"));
}

test("branch pushes", PATIENCE, async () => {
  const world = await startWorld({ "build-forced-rebuild-timeout": 0 });
  const { site, github } = world;
  await runAll(world, {
    async "success, and then a new commit"(project) {
      const commit = await project.push("main");
      const [linux, windows] = await commit.take();
      await commit.shows(all("in_progress"));
      await finish(site, linux, "success");
      await expect.poll(() => commit.check(CONCLUSION).summary).toContain("1 building, 1 succeeded, 2 total.");
      await finish(site, windows, "success");
      await commit.shows(all("success"));
      expect(commit.check(CONCLUSION).title).toBe("🟢 SUCCESS");
      expect(github.checks.filter(({ head_sha }) => head_sha === commit.sha)).toHaveLength(3);

      const next = await project.push("main", project.change({}, commit.sha));
      await next.build("success", "abort");
      await next.shows({ ...all("failure"), [LINUX]: "success" });
      expect(commit.states()).toEqual(all("success"));
    },
    async "failure, and re-runs"(project) {
      const commit = await project.push("main");
      await failAndRerun(site, commit, commit.sha);
    },
    async "the third re-run of a check"(project) {
      const commit = await project.push("main");
      await commit.build("error", "success");
      for (const status of ["abort", "error", "success"]) {
        await commit.shows(LINUX_FAILED);
        await commit.rerunCheck(LINUX);
        await commit.build(status);
        await expect.poll(() => commit.check(LINUX).title).toContain(status.toUpperCase());
      }
      await commit.shows(all("success"));
    },
    async "a re-run of a check whose tenant is archived"(project) {
      const commit = await project.push("main");
      await commit.build("error", "error");
      await commit.shows(all("failure"));
      const tenant = commit.tenant();
      expect((await site.fetch(`?ci-cancel&id=${tenant}&reason=old`, { method: "POST" })).status).toBe(200);
      await commit.rerunCheck(LINUX);
      await commit.build("success", "success");
      await commit.shows(all("success"));
      expect(commit.tenant()).not.toBe(tenant);
    },
    async "a forced push, and then a deletion"(project) {
      const commit = await project.push("topic");
      await commit.take();
      await commit.shows(all("in_progress"));
      const forced = await project.push("topic");
      await commit.shows(all("cancelled"));
      await forced.take();
      await forced.shows(all("in_progress"));
      await project.delete("topic");
      await forced.shows(all("cancelled"));
    },
    async "a shared commit outlasts a forced push and a deletion"(project) {
      const commit = await project.push("one");
      await project.push("two", commit.sha);
      await project.push("three", commit.sha);
      const tasks = await commit.take();
      await project.settled();
      await project.delete("one");
      await project.push("two");
      await project.settled();
      await stillBuilds(site, commit, tasks);
      expect(github.checks.filter(({ head_sha }) => head_sha === commit.sha)).toHaveLength(3);
    },
    async "an annotated tag"(project) {
      const commit = project.view(project.change(), null);
      project.git("tag", "--annotate", "--message=Release", "v1.0.0", commit.sha);
      await project.tellPush("refs/tags/v1.0.0", project.git("rev-parse", "v1.0.0"));
      await commit.build("success", "success");
      await commit.shows(all("success"));
    },
    async "a late webhook, and one that comes before the API knows"(project) {
      const [old, commit] = [project.change(), project.view(project.change(), "a/b#ü")];
      await project.tellPush("refs/heads/a/b#ü", commit.sha);
      await expect
        .poll(() => callsOf(github, "git/ref/").some(({ status, url }) => status === 404 && url.includes("%23")))
        .toBe(true);
      project.git("update-ref", "refs/heads/a/b#ü", commit.sha);
      await project.tellPush("refs/heads/a/b#ü", old);
      await project.settled();
      await stillBuilds(site, commit, await commit.take());
      expect(github.checksOn(old)).toEqual({});
    },
  });
});

test("pull requests from a branch of the repository", PATIENCE, async () => {
  const world = await startWorld({ "build-forced-rebuild-timeout": 0 });
  const { site, github } = world;
  const askedAbout = (project, number) =>
    expect
      .poll(() => callsOf(github, "pulls").some(({ url }) => url.endsWith(`/${project.name}/pulls/${number}`)))
      .toBe(true);
  await runAll(world, {
    async "success, and then a new commit"(project) {
      const commit = await project.pull(1, "opened");
      await commit.build("success", "success");
      await commit.shows(all("success"));
      const next = await project.pull(1, "synchronize", { sha: project.change({}, commit.sha) });
      await next.build("error", "success");
      await next.shows(LINUX_FAILED);
    },
    async "failure, and re-runs"(project) {
      const commit = await project.pull(1, "opened");
      await failAndRerun(site, commit, commit.sha);
    },
    async "a head that is shared with a branch push"(project) {
      const commit = await project.push("topic");
      const tasks = await commit.take();
      await project.pull(1, "opened", { sha: commit.sha });
      await project.settled();
      await stillBuilds(site, commit, tasks);
      expect(github.checks.filter(({ head_sha }) => head_sha === commit.sha)).toHaveLength(3);
    },
    async "not mergeable, or behind its base"(project) {
      const conflicting = await project.pull(1, "opened", { mergeable: false, mergeable_state: "dirty" });
      const behind = await project.pull(2, "opened", { mergeable_state: "behind" });
      await project.settled();
      await (await project.pull(3, "opened")).take();
      expect([conflicting.states(), behind.states()]).toEqual([{}, {}]);
    },
    async "the head moves while GitHub tests the merge"(project) {
      const old = await project.pull(1, "opened", { mergeable: null, mergeable_state: "unknown" });
      await askedAbout(project, 1);
      const commit = await project.pull(1, "synchronize");
      await stillBuilds(site, commit, await commit.take());
      expect(old.states()).toEqual({});
    },
  });
});

test("pull requests from a fork", PATIENCE, async () => {
  const world = await startWorld({ "build-forced-rebuild-timeout": 0 });
  const { site, github } = world;
  const isFork = true;
  await runAll(world, {
    async "the test merge is built and re-run, and the head gets the checks"(project) {
      const commit = await project.pull(1, "opened", { isFork });
      await failAndRerun(site, commit, commit.merge);
      expect(github.checksOn(commit.merge)).toEqual({});
    },
    async "a head that is also proposed for another branch is built again"(project) {
      const commit = await project.pull(1, "opened", { isFork });
      await commit.build("success", "success");
      await commit.shows(all("success"));
      const tenant = commit.tenant();
      const other = await project.pull(2, "opened", { isFork, sha: commit.sha, into: "stable" });
      await expect.poll(commit.tenant).not.toBe(tenant);
      expect((await commit.take())[0].task.repositoryUrl).toContain(other.merge);
    },
    async "a new commit cancels the last, as does closing"(project) {
      const commit = await project.pull(1, "opened", { isFork });
      await commit.take();
      await commit.shows(all("in_progress"));
      const next = await project.pull(1, "synchronize", { isFork, sha: project.change({}, commit.sha) });
      await commit.shows(all("cancelled"));
      await next.take();
      await next.shows(all("in_progress"));
      await project.pull(1, "closed", { isFork, sha: next.sha, state: "closed" });
      await next.shows(all("cancelled"));
      await project.pull(1, "reopened", { isFork, sha: next.sha });
      await next.build("success", "success");
      await next.shows(all("success"));
    },
    async "a head that is shared with another pull request"(project) {
      const commit = await project.pull(1, "opened", { isFork });
      const tasks = await commit.take();
      await project.pull(2, "opened", { isFork, sha: commit.sha });
      await project.settled();
      await project.pull(1, "synchronize", { isFork });
      await project.settled();
      await stillBuilds(site, commit, tasks);
    },
    async "not mergeable, or behind its base"(project) {
      const conflicting = await project.pull(1, "opened", { isFork, mergeable: false, mergeable_state: "dirty" });
      const behind = await project.pull(2, "opened", { isFork, mergeable_state: "behind" });
      await Promise.all([conflicting.shows({ [CONCLUSION]: "failure" }), behind.shows({ [CONCLUSION]: "failure" })]);
      expect(conflicting.check(CONCLUSION).summary).toContain("conflicts with its base");
      expect(behind.check(CONCLUSION).summary).toContain("behind its base");

      // A change to the base can end the conflict, and GitHub sends no event for that.
      project.setPull(1, { isFork, sha: conflicting.sha });
      await conflicting.rerunCheck(CONCLUSION);
      await conflicting.build("success", "success");
      await conflicting.shows(all("success"));
    },
    async "GitHub still names the test merge of an older commit"(project) {
      const old = project.setPull(1, { isFork });
      const { sha } = await project.pull(1, "synchronize", { isFork, merge_commit_sha: old.merge });
      await expect.poll(() => callsOf(github, "git/commits").some(({ url }) => url.endsWith(old.merge))).toBe(true);
      const commit = project.setPull(1, { isFork, sha });
      const [{ task }] = await commit.take();
      expect(task.repositoryUrl).toContain(commit.merge);
    },
  });
});
