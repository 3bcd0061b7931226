import os from "node:os";
import { expect, test } from "vitest";
import { COMPANION_FILES } from "../../../src/config/template.js";
import { startAgent } from "../../agent/controller.js";
import { agentHome } from "../../agent/local.js";
import { library } from "../../agent/packages.js";
import { packageFiles } from "../../sources/git-server.js";
import { needs } from "../../support/needs.js";
import { APP_ID, failure } from "./github.js";
import { all, CONCLUSION, finish, LINUX, PATIENCE, startWorld, WINDOWS } from "./site.js";

const writes = (github) => github.calls.filter(({ route }) => /^(POST|PATCH).*check-runs/.test(route));

test("a real agent's error in a private repository becomes an annotation", PATIENCE, async (context) => {
  needs(context, "bwrap", "make", "g++");
  const { site, project } = await startWorld(
    {},
    { buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()) },
  );
  const commit = await project("answer", { isPrivate: true, files: library("1.0.0-a.0.z", "forty_two") }).push("main");
  const agent = startAgent(agentHome(), "--controller", site.url, "--recipe", "make");
  await expect.poll(() => commit.states()[CONCLUSION], { timeout: 100_000 }).toBe("failure");
  const message = expect.stringMatching(/^answer\.cxx:2:\d+: error: .*forty_two/);
  expect(commit.check(CONCLUSION).annotations).toMatchObject([{ path: "answer.cxx", start_line: 2, message }]);
  expect(agent.log + site.log).not.toContain("ghs_");
});

test("a failed check has its first error, as text and as an annotation", async () => {
  const { site, project } = await startWorld();
  const files = {
    "packages.manifest": ": 1\nlocation: libhello/\n",
    ...packageFiles("libhello", "1.0.0", "", "libhello"),
    "libhello/src/greet.cxx": "int main () {}\n",
  };
  const commit = await project("errors", { files }).push("main");
  const [linux, windows] = await commit.take();
  const text = "error: ``` @everyone <img src=x> [a](b)";
  await finish(
    site,
    linux,
    "error",
    `c++ greet.cxx\n/sources/fetched-1/libhello/src/greet.cxx:12:5: ${text}\nx: error: y`,
  );
  await finish(site, windows, "warning", "C:\\build\\libhello-1.0.0\\src\\greet.cxx(7): warning C4100: unused");
  await commit.shows(all("failure"));

  const at = (line) => ({
    path: "libhello/src/greet.cxx",
    start_line: line,
    end_line: line,
    annotation_level: "failure",
  });
  const error = { ...at(12), message: `libhello/src/greet.cxx:12:5: ${text}` };
  const warning = { ...at(7), message: "libhello/src/greet.cxx(7): warning C4100: unused" };
  expect(commit.check(LINUX)).toMatchObject({ title: "🔴 ERROR", annotations: [error] });
  expect(commit.check(WINDOWS)).toMatchObject({ title: "🔴 WARNING", annotations: [warning] });
  expect(commit.check(CONCLUSION).annotations).toEqual(expect.arrayContaining([error, warning]));
  const { summary } = commit.check(LINUX);
  expect(summary).toContain(`\n\n    /sources/fetched-1/libhello/src/greet.cxx:12:5: ${text}`);
  const link = /\[First error]\(<(.*?)>\)/.exec(summary)[1];
  expect(await (await fetch(link)).text()).toContain("greet.cxx:12:5");
});

test("warnings, names, refusals, private and renamed repositories, and forced rebuilds", PATIENCE, async () => {
  const { site, github, project } = await startWorld();
  github.isInPrivateMode = true;

  async function warningsPass() {
    const commit = await project("lenient", { target: `?ci-github&app-id=${APP_ID}&warning=success` }).push("main");
    await commit.build("warning", "success");
    await commit.shows(all("success"));
    expect(commit.check(CONCLUSION).title).toBe("🟠 WARNING");
    expect(commit.check(CONCLUSION).summary).toContain("2 succeeded (1 with warnings), 2 total.");
    expect(commit.check(LINUX).annotations).toMatchObject([{ path: "hello.cxx", annotation_level: "warning" }]);
  }
  async function longNames() {
    const files = {
      "packages.manifest": ": 1\nlocation: liba/\n:\nlocation: libb/\n",
      ...packageFiles("liba", "1.0.0", "builds: linux\nsmall-build-config: config.liba.small=true\n", "liba"),
      ...packageFiles("libb", "2.0.0", "builds: linux\n", "libb"),
    };
    const commit = await project("several", { files }).push("main");
    await commit.build("success", "success", "success");
    await commit.shows({
      [CONCLUSION]: "success",
      "liba/1.0.0/linux-gcc/x86_64-linux-gnu/default/public-0.17.0": "success",
      "liba/1.0.0/linux-gcc/x86_64-linux-gnu/small/public-0.17.0": "success",
      "libb/2.0.0/linux-gcc/x86_64-linux-gnu/default/public-0.17.0": "success",
    });
  }
  async function cannotLoad() {
    const commit = await project("broken", { files: packageFiles("libhello", "one.two three") }).push("main");
    await commit.shows({ [CONCLUSION]: "failure" });
    expect(commit.check(CONCLUSION).summary).toMatch(/^ {4}.*version/m);
  }
  async function privateAndRenamed() {
    const secret = project("secret", { isPrivate: true });
    const commit = await secret.push("main");
    const tasks = await commit.take();
    github.repositories.set("renamed", github.repositories.get("secret"));
    github.renamed.set("secret", "renamed");
    for (const task of tasks) await finish(site, task, "success");
    await commit.shows(all("success"));
    expect(JSON.stringify([tasks, commit.check(CONCLUSION).summary, site.log])).not.toContain("ghs_");
    expect([...github.tokens.values()]).toContainEqual({
      repository_ids: [secret.id],
      permissions: { contents: "read" },
    });
  }
  async function forced() {
    const commit = await project("stuck").push("main");
    await commit.take();
    await commit.shows(all("in_progress"));
    const [tenant, link] = [commit.tenant(), commit.forceLink()];
    expect(await (await fetch(link)).text()).toContain("missing rebuild reason");
    expect((await fetch(`${link.replace("R_node", "R_other")}stuck`)).status).toBe(400);
    expect(await (await fetch(`${link}stuck`)).text()).toContain("Rebuilding, unless");
    // The link does nothing while the attempt is young.
    const { database } = await site.builds();
    const reruns = database.selectFrom("forge_events").select("due_at").where("event", "like", '%"rerun"%');
    await expect.poll(() => reruns.execute()).toEqual([{ due_at: null }]);
    expect(await database.selectFrom("forge_runs").select("id").where("attempt", ">", 1).execute()).toEqual([]);
    await database.updateTable("build_tenants").set({ created_at: 1 }).where("id", "=", tenant).execute();
    await fetch(`${link}stuck`);
    await expect.poll(commit.tenant).not.toBe(tenant);
    await commit.build("success", "success");
    await commit.shows(all("success"));
  }
  await Promise.all([warningsPass(), longNames(), cannotLoad(), privateAndRenamed(), forced()]);
  expect(github.checks.filter(({ status }) => status !== "completed")).toEqual([]);
});

test("aggregate mode is chosen for many builds, or for a small share of the rate limit", PATIENCE, async () => {
  const options = { "ci-github-builds-aggregate-report": 2, "ci-github-max-jobs-per-window": 100 };
  const { github, project } = await startWorld(options);
  const files = packageFiles("libhello", "1.0.0", "small-build-config: config.libhello.small=true\n");
  const many = await project("many", { files }).push("main");
  const few = await project("few").push("main");
  await Promise.all([many.build("success", "error", "success", "success"), few.build("success", "success")]);
  await Promise.all([many.shows({ [CONCLUSION]: "failure" }), few.shows(all("success"))]);
  expect(many.check(CONCLUSION).summary).toMatch(/^1 failed, 3 succeeded, 4 total\.\n\n.*there are so many/);
  expect(many.check(CONCLUSION).annotations).toMatchObject([{ path: "hello.cxx", start_line: 3 }]);

  // A tenth of the limit is kept back, which leaves each of the 100 commits no call to spare.
  github.rateLimit.remaining = 590;
  const poor = await project("poor").push("main");
  await Promise.all([many.rerunCheck(CONCLUSION), few.rerunSuite()]);
  await Promise.all([
    many.build("success", "success", "success", "success"),
    few.build("error", "success"),
    poor.build("success", "success"),
  ]);
  await many.shows({ [CONCLUSION]: "success" });
  await few.shows({ ...all("failure"), [WINDOWS]: "success" });
  await poor.shows({ [CONCLUSION]: "success" });
  expect(poor.check(CONCLUSION).summary).toContain("rate limit does not allow it");
});

test("no check stays pending after lost replies, a crash or any refusal by GitHub", PATIENCE, async () => {
  const { site, github, project } = await startWorld();
  /** Lets the next call of a route meet with `fault`. Resolves once it has. */
  const next = (pattern, fault) =>
    new Promise((resolve) => {
      github.intercept = async (route, body, proceed) => {
        if (!pattern.test(route)) return undefined;
        github.intercept = () => undefined;
        const reply = await fault(proceed, body);
        resolve(undefined);
        return reply;
      };
    });

  const lost = next(/^POST.*check-runs/, async (proceed) => (await proceed()) && failure(502, "Bad Gateway"));
  const commit = await project("faults").push("main");
  await lost;
  await expect.poll(() => writes(github).length).toBeGreaterThan(1);

  const crashed = next(/^POST.*check-runs/, (proceed) => site.server.stop("SIGKILL").then(proceed));
  const [linux, windows] = await site.takeAll({ machines: ["linux-gcc_12", "windows-msvc_17"] });
  await crashed;
  await site.start({ port: site.server.port });
  await commit.shows(all("in_progress"));

  github.tokens.clear();
  const reset = Math.ceil(Date.now() / 1000) + 4;
  const headers = { "x-ratelimit-limit": 5000, "x-ratelimit-remaining": 0, "x-ratelimit-reset": reset };
  const limited = next(/^PATCH/, () => failure(403, "API rate limit exceeded", headers));
  await finish(site, linux, "error");
  await limited;
  const early = [];
  github.intercept = (route, body) => {
    if (Date.now() < reset * 1000) early.push(route);
    return body?.output?.annotations ? failure(422, "Validation Failed") : undefined;
  };
  await finish(site, windows, "error");
  await commit.shows(all("failure"));
  expect(early).toEqual([]);
  expect(github.checks).toHaveLength(3);
});
