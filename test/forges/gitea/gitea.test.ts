import os from "node:os";
import { expect, test } from "vitest";
import { publicPem } from "../../../src/agent/signing/keys.js";
import { COMPANION_FILES, configTemplate } from "../../../src/config/template.js";
import { startAgent } from "../../agent/controller.js";
import { agentHome, KEY } from "../../agent/local.js";
import { commitAll, git, library } from "../../agent/packages.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory, writeFiles } from "../../support/scratch.js";
import { configText, createSite } from "../../support/site.js";
import { sharedGitea } from "./server.js";

// From `git push` to the commit's status, through a real Gitea and a site that is set up as the manual says.

const SECRET = "the webhook's secret";
const WAIT = { timeout: 200_000, interval: 250 };
const timeout = 600_000;

function siteFor(url, token) {
  const options = {
    "build-bot-agent-keys": "keys",
    "ci-gitea-url": url,
    "ci-gitea-token-file": "token",
    "ci-gitea-webhook-secret-file": "secret",
  };
  const files = {
    "brep.conf": configTemplate("var") + configText(options),
    buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()),
    "keys/agent.pem": publicPem(KEY),
    token: `${token}\n`,
    secret: `${SECRET}\n`,
  };
  return createSite({}, files);
}

/** Starts a site, and makes a repository of alice's whose webhook leads there. */
async function setUp(context, name, isPrivate) {
  const gitea = await sharedGitea(context);
  const token = await gitea.token("brep", "write:repository");
  const site = siteFor(gitea.url, token);
  await site.start();
  const { id } = await gitea.call("alice", "POST", "user/repos", { name, private: isPrivate });
  const api = async (method, target, body = undefined, user = "alice") => {
    const { full_name } = await gitea.call("alice", "GET", `repositories/${id}`);
    return gitea.call(user, method, `repos/${full_name}${target}`, body);
  };
  await api("PUT", "/collaborators/brep", { permission: "write" });
  await api("PUT", "/collaborators/bob", { permission: "read" });
  await api("POST", "/hooks", {
    type: "gitea",
    active: true,
    events: ["push", "delete", "pull_request"],
    config: { url: `${site.url}?ci-gitea`, content_type: "json", secret: SECRET },
  });

  const directory = scratchDirectory();
  const push = (refspec, user = "alice", owner = user) =>
    git(directory, "push", "--quiet", gitea.remote(user, `${owner}/${name}`), refspec);
  const statusOf = async (commit) => (await api("GET", `/commits/${commit}/status`)).statuses?.[0];
  return {
    gitea,
    token,
    site,
    api,
    directory,
    push,
    commit(files) {
      writeFiles(directory, files);
      return commitAll(directory);
    },
    /** Waits until Gitea shows this on the commit, and resolves to the whole status. */
    async shows(commit, status, description) {
      await expect.poll(() => statusOf(commit), WAIT).toMatchObject({ context: "brep", status, description });
      return statusOf(commit);
    },
  };
}

test("a push to a private repository turns green, and a broken one turns red", { timeout }, async (context) => {
  needs(context, "bwrap", "make", "g++");
  const { gitea, token, site, api, commit, push, shows } = await setUp(context, "answer", true);

  const good = commit(library("1.0.0-a.0.z"));
  push("main");
  await shows(good, "pending", "Waiting for 1 build");
  const agent = startAgent(agentHome(), "--controller", site.url, "--recipe", "make");
  const green = await shows(good, "success", "1 build passed");
  const page = await (await fetch(green.target_url)).text();
  expect(page).toMatch(/<h1.*data-status="success"/);

  const bad = commit(library("1.0.0-a.0.z", "forty_two"));
  push("main");
  const cause = /^1 of 1 build failed\. libanswer on linux: answer\.cxx:2:\d+: error: .*forty_two/;
  const red = await shows(bad, "failure", expect.stringMatching(cause));
  const log = await (await fetch(red.target_url, { headers: { accept: "text/html" } })).text();
  expect(new URL(red.target_url).hash).toBe("#first-error");
  expect(log).toMatch(/id="first-error".*answer\.cxx:2:.*forty_two/);

  // Bob may only read the repository, and brep's user cannot see his fork.
  await api("POST", "/forks", {}, "bob");
  const mended = commit(library("1.0.0-a.0.z", "43"));
  push("main:refs/heads/mend", "bob");
  await api("POST", "/pulls", { title: "Mend it", head: "bob:mend", base: "main" }, "bob");
  const forked = await shows(mended, "success", "1 build passed");
  const operationsOf = async ({ target_url }) => {
    const { items } = await (await fetch(`${target_url}/-/api/builds`)).json();
    return items[0].result.operations.map(({ name }) => name);
  };
  expect(await operationsOf(green)).toContain("upload");
  expect(await operationsOf(forked)).not.toContain("upload");

  const tenant = /@([\w-]+)/.exec(green.target_url)[1];
  expect(await (await site.fetch("-/api/tenants")).text()).not.toContain(tenant);
  expect((await fetch(`${gitea.url}/alice/answer`)).status).toBe(404);
  for (const text of [page, log, site.log, agent.log]) expect(text).not.toContain(token);
  expect(await agent.stop()).toBe(0);
});

test("follows branches, tags and pull requests as they move and go", { timeout }, async (context) => {
  const { site, api, directory, commit, push, shows } = await setUp(context, "heads", false);
  const waits = (id) => shows(id, "pending", "Waiting for 1 build");
  const isCanceled = (id) => shows(id, "error", expect.stringMatching(/^Canceled: /));
  const change = () => commit({ ...library(), note: crypto.randomUUID() });

  const empty = commit({ "README.md": "No package yet.\n" });
  push("main");
  await shows(empty, "failure", expect.stringMatching(/^Failed: .*manifest/));

  const first = change();
  push("main:refs/heads/topic/a#1%é");
  const { target_url } = await waits(first);
  expect(await (await site.fetch("-/api/tenants")).text()).toContain(/@([\w-]+)/.exec(target_url)[1]);
  const second = change();
  push("main:refs/heads/topic/a#1%é");
  await Promise.all([isCanceled(first), waits(second)]);
  push(":refs/heads/topic/a#1%é");
  await isCanceled(second);

  const tagged = change();
  git(directory, "tag", "--annotate", "--message=Release", "v1.0.0");
  push("v1.0.0");
  await waits(tagged);

  // A reader can open a pull request without a fork, by pushing to `refs/for/`.
  const proposed = change();
  push("main:refs/for/main/idea", "bob", "alice");
  await waits(proposed);
  const revised = change();
  push("main:refs/for/main/idea", "bob", "alice");
  await Promise.all([isCanceled(proposed), waits(revised)]);

  await api("PATCH", "", { name: "renamed" });
  await api("PATCH", "/pulls/1", { state: "closed" });
  await api("DELETE", "/tags/v1.0.0");
  await Promise.all([isCanceled(revised), isCanceled(tagged)]);
});

test("brep check tries the token", { timeout }, async (context) => {
  const gitea = await sharedGitea(context);
  const good = await gitea.token("brep", "write:repository");
  const check = async (url, token) => {
    const { exitCode, stdout, stderr } = await siteFor(url, token).brep("check");
    expect(stdout + stderr).not.toContain(token);
    return `${exitCode} ${stdout}${stderr}`;
  };

  expect(await check(gitea.url, good)).toMatch(/^0 (?!.*ci-gitea)/s);
  expect(await check(gitea.url, "0".repeat(40))).toMatch(/^1 .*ci-gitea-token-file: the forge refuses the token.*401/s);
  expect(await check(gitea.url, await gitea.token("brep", "read:repository"))).toMatch(
    /^1 .*ci-gitea-token-file: .*required=\[write:repository]/s,
  );
  expect(await check(`${gitea.url}/alice`, good)).toMatch(/^1 .*ci-gitea-url: cannot use the forge's API: .*404/s);
});
