import { expect, test } from "vitest";
import { serve } from "../../platform/net/serve.js";
import { packageFiles } from "../../sources/git-server.js";
import { createBuildSite } from "../../support/builds.js";
import { needs } from "../../support/needs.js";
import { FORK, PATH, PROJECT, startGitlab, TOKEN } from "./server.js";

const SECRET = "the secret token";
const ZEROS = "0".repeat(40);
const WAIT = { timeout: 90_000 };

function siteFor(url, token = TOKEN) {
  const options = {
    "ci-data": "ci-data",
    "ci-handler": "builtin:load",
    "build-forced-rebuild-timeout": 0,
    "ci-gitlab-url": url,
    "ci-gitlab-token-file": "token",
    "ci-gitlab-webhook-secret-file": "secret",
  };
  const buildtab = 'linux*-gcc* linux-gcc x86_64-linux-gnu "all default"\n';
  return createBuildSite(options, { token, secret: SECRET, buildtab });
}

async function setUp(context, query = "") {
  needs(context, "git");
  const gitlab = await startGitlab();
  const site = siteFor(gitlab.url);
  await site.start();
  const { git, commit } = gitlab.repository;

  async function send(event, payload) {
    const reply = await site.fetch(`?ci-gitlab${query}`, {
      method: "POST",
      headers: { "content-type": "application/json", "x-gitlab-event": event, "x-gitlab-token": SECRET },
      body: JSON.stringify({ project: { id: PROJECT, path_with_namespace: PATH }, ...payload }),
    });
    expect(reply.status, await reply.text()).toBe(200);
  }
  return {
    gitlab,
    site,
    git,
    send,
    change: (name = "libtide") => commit({ ...packageFiles(name, "1.0.0"), note: crypto.randomUUID() }),
    /** Moves a reference, or deletes it if there is no commit, and sends the webhook. */
    push(ref, after = undefined) {
      git("update-ref", ...(after ? [ref, after] : ["-d", ref]));
      const event = ref.startsWith("refs/tags/") ? "Tag Push Hook" : "Push Hook";
      return send(event, { ref, after: after ?? ZEROS, user_name: "Alice", user_email: "[REDACTED]" });
    },
    /** Changes a merge request, and sends the webhook. */
    mergeRequest(iid, action, id, values = {}) {
      git("update-ref", `refs/merge-requests/${iid}/head`, id);
      gitlab.mergeRequests[iid] = { state: "opened", ...gitlab.mergeRequests[iid], ...values };
      const oldrev = action === "update" ? ZEROS : undefined;
      return send("Merge Request Hook", { object_attributes: { iid, action, oldrev, last_commit: { id } } });
    },
    async shows(place, status, description = expect.any(String)) {
      await expect.poll(() => gitlab.status(...place), WAIT).toMatchObject({ name: "brep", status, description });
      return gitlab.status(...place);
    },
    async build(...result) {
      const task = await site.take();
      expect(await site.report(task, ...result)).toMatchObject({ status: 200 });
      return task;
    },
    listed: async () => (await site.fetch("-/api/tenants")).text(),
  };
}

const tenantOf = ({ target_url }) => /@([\w-]+)/.exec(target_url)[1];

test("reports on pushes and tags, and cancels what is superseded or deleted", async (context) => {
  const { gitlab, site, git, send, change, push, shows, build, listed } = await setUp(context, "&warning=failure");

  const good = change();
  await push("refs/heads/main", good);
  await shows([good, "main"], "running", "Waiting for 1 build");
  const task = await build("success");
  const green = await shows([good, "main"], "success", "1 build passed");
  expect(green.target_url).toBe(`${site.url}@${tenantOf(green)}`);
  expect(await listed()).not.toContain(tenantOf(green));
  expect(JSON.stringify(task) + site.log).not.toContain(TOKEN);

  // A tag of a commit that is built gets the same verdict.
  git("tag", "--annotate", "--message=Release", "v1.0.0");
  await send("Tag Push Hook", { ref: "refs/tags/v1.0.0", after: git("rev-parse", "v1.0.0"), checkout_sha: good });
  expect(await shows([good, "v1.0.0"], "success")).toMatchObject({ target_url: green.target_url });

  const warned = change();
  await push("refs/heads/main", warned);
  await shows([warned, "main"], "running");
  const line = `tide.cxx:3:1: warning: ${"ü".repeat(400)}`;
  await build("warning", { "update-status": "warning", "update-log": `c++ tide.cxx\n${line}` });
  const description = `${`1 of 1 build failed. libtide on linux-gcc: ${line}`.slice(0, 254)}…`;
  expect((await shows([warned, "main"], "failed", description)).target_url).toMatch(/\/log\/.*#first-warning$/);

  // The link to this package's log is longer than GitLab allows.
  const long = change(`lib${"x".repeat(200)}`);
  await push("refs/heads/main", long);
  const { target_url } = await shows([long, "main"], "running");
  await build("error", { "update-status": "error", "update-log": "error: no" });
  expect(await shows([long, "main"], "failed")).toMatchObject({ target_url });

  const [first, second] = [change(), change()];
  await push("refs/heads/topic/a#1", first);
  await shows([first, "topic/a#1"], "running");
  await push("refs/heads/topic/a#1", second);
  await Promise.all([shows([first, "topic/a#1"], "canceled"), shows([second, "topic/a#1"], "running")]);
  await push("refs/heads/topic/a#1");
  await shows([second, "topic/a#1"], "canceled");
  expect(gitlab.statuses.filter(({ sha, ref }) => sha === good && ref === "main").at(-1)).toBe(green);
});

test("reports on a merge request's source branch, and never on a branch that a fork only names", async (context) => {
  const { gitlab, site, git, change, shows, build, mergeRequest } = await setUp(context);

  const own = change();
  git("branch", "topic");
  await mergeRequest(1, "open", own, { source_project_id: PROJECT, source_branch: "topic" });
  await shows([own, "topic"], "running");
  await mergeRequest(1, "close", own, { state: "closed" });
  await shows([own, "topic"], "canceled");

  const forked = change();
  await mergeRequest(2, "open", forked, { source_project_id: FORK, source_branch: "main" });
  const { target_url } = await shows([forked, "main", FORK], "running");
  await build("error", { "update-status": "error", "update-log": "error: by chance" });
  await shows([forked, "main", FORK], "failed");
  const key = "pn=libtide&pv=1.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0";
  expect(await site.post(`${target_url}?build-force&${key}`, { reason: "flaky" })).toMatchObject({ status: 200 });
  await shows([forked, "main", FORK], "running");
  await build("success");
  await shows([forked, "main", FORK], "success");

  gitlab.visible = [PROJECT];
  const hidden = change();
  await mergeRequest(2, "update", hidden);
  await shows([hidden, "refs/merge-requests/2/head"], "running");
  expect(site.log).toContain("the token may not write to its fork");
  expect(gitlab.statuses.filter(({ project, ref }) => project === PROJECT && ref === "main")).toEqual([]);
});

test("gets a status through an outage, a rate limit, a lost reply and a protected branch", async (context) => {
  const { gitlab, change, push, shows, build } = await setUp(context);
  const elsewhere = await serve((_, response) => response.end("{}"));

  const commit = change();
  await push("refs/heads/main", commit);
  await shows([commit, "main"], "running");
  // The second branch's first `running` arrives, so GitLab refuses the repetition.
  gitlab.statusFaults.push((proper) => proper() && [502, "Bad Gateway"]);
  await push("refs/heads/other", commit);
  await shows([commit, "other"], "running");

  gitlab.forbidden = [`${PROJECT} main`];
  gitlab.statusFaults.push(
    () => [404, "404 page not found"],
    () => [307, "", { location: elsewhere.url }],
    () => [429, "Retry later", { "retry-after": "1" }],
  );
  await build("success");
  await shows([commit, "other"], "success");
  expect(gitlab.status(commit, "main")).toMatchObject({ status: "running" });
  gitlab.forbidden = [];
  await shows([commit, "main"], "success");
  expect(elsewhere.requests).toEqual([]);
});

test("believes GitLab, not the payload, about where a project is and who may read it", async (context) => {
  const { gitlab, site, send, change, push, shows, listed } = await setUp(context);
  const elsewhere = await serve((_, response) => response.end());
  const pushOf = (after, path) => {
    const urls = { git_http_url: `${elsewhere.url}/a.git`, web_url: elsewhere.url };
    const project = { id: PROJECT, path_with_namespace: path, visibility_level: 20, ...urls };
    return send("Push Hook", { project, ref: "refs/heads/main", after });
  };

  // A public project on a GitLab that makes everyone sign in.
  gitlab.visibility = "public";
  const closed = change();
  await pushOf(closed, "team/secret");
  await expect.poll(() => site.log, WAIT).toContain(`repository ${PROJECT} is ${PATH}, not`);
  await pushOf(closed, PATH);
  const hidden = tenantOf(await shows([closed, "main"], "running"));

  gitlab.allowsAnonymous = true;
  const open = change();
  await push("refs/heads/open", open);
  const shown = tenantOf(await shows([open, "open"], "running"));
  expect(await listed()).toContain(shown);
  expect(await listed()).not.toContain(hidden);
  expect(elsewhere.requests).toEqual([]);
  expect(gitlab.requests.filter(({ url }) => url.includes("secret"))).toEqual([]);
});

test("brep check tries the token", async (context) => {
  needs(context, "git");
  const gitlab = await startGitlab();
  const check = async (token = TOKEN) => {
    const { exitCode, stdout, stderr } = await siteFor(gitlab.url, token).brep("check");
    return `${exitCode} ${stdout}${stderr}`;
  };

  expect(await check()).toMatch(/^0 (?!.*ci-gitlab)/s);
  expect(await check("another")).toMatch(/^1 .*ci-gitlab-token-file: the forge refuses the token.*401/s);
  Object.assign(gitlab, { token: { scopes: ["api"], expires_at: "2020-01-02" }, memberships: [] });
  expect(await check()).toMatch(/^0 .*warning: .* in no project\n.*warning: .* expires on 2020-01-02/s);
  gitlab.token = { scopes: ["read_api"] };
  expect(await check()).toMatch(/^1 .*the token needs the scope api, but has read_api/s);
});
