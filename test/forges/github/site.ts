import { randomUUID } from "node:crypto";
import { sign } from "@octokit/webhooks-methods";
import { expect } from "vitest";
import { packageFiles } from "../../sources/git-server.js";
import { createBuildSite, keyOf } from "../../support/builds.js";
import { APP_ID, APP_KEY, INSTALLATION_ID, startGitHub } from "./github.js";
import { payloadExamples } from "./schemas.js";

export const SECRET = "a secret of the App";
export const HOOK = `?ci-github&app-id=${APP_ID}&warning=failure`;
export const CONCLUSION = "CONCLUSION (acme CI)";
export const LINUX = "linux-gcc/x86_64-linux-gnu/public-0.17.0";
export const WINDOWS = "windows-msvc/x86_64-microsoft-win32/public-0.17.0";
/** The checks of a commit whose two builds are in the same state. */
export const all = (state) => ({ [CONCLUSION]: state, [LINUX]: state, [WINDOWS]: state });
/** Many commits are loaded at once, which takes long on a busy machine. */
export const PATIENCE = { timeout: 300_000 };
const MACHINES = ["linux-gcc_12", "windows-msvc_17"];
const NO_COMMIT = "0".repeat(40);

/** A site whose App is on the loopback GitHub, with no server yet. */
export function createGitHubSite(github, options = {}, files = {}) {
  const app = {
    "ci-data": "ci-data",
    "ci-handler": "builtin:load",
    "ci-github-app-webhook-secret": "secret.txt",
    "ci-github-app-id-private-key": `${APP_ID}=app.pem`,
    "ci-github-app-id-name": `${APP_ID}=acme CI`,
  };
  return createBuildSite(
    { ...app, ...options, "ci-github-api-url": github.apiUrl },
    { "secret.txt": `${SECRET}\n`, "app.pem": APP_KEY, ...files },
  );
}

/** Makes a published payload speak of a repository on the loopback GitHub. */
export function about({ id, nodeId, name, isPrivate, url }, payload) {
  const owner = { ...payload.repository?.owner, login: "acme" };
  const repository = { ...payload.repository, id, node_id: nodeId, name, owner, private: isPrivate, clone_url: url };
  const check = payload.check_run ?? payload.check_suite;
  if (check?.app) check.app.id = APP_ID;
  return { ...payload, repository, installation: { id: INSTALLATION_ID } };
}

export const exampleOf = (event, action = undefined) => payloadExamples(event).find((each) => each.action === action);

/** Sends a webhook as GitHub does. A header that is `undefined` is left out. */
export async function deliver(site, event, payload, { target = HOOK, headers = {} } = {}) {
  const body = typeof payload === "string" ? payload : JSON.stringify(payload);
  const all = {
    "content-type": "application/json",
    "x-github-event": event,
    "x-github-delivery": randomUUID(),
    "x-hub-signature-256": await sign(SECRET, body || " "),
    ...headers,
  };
  const given = Object.entries(all).filter(([, value]) => value !== undefined);
  const reply = await site.fetch(target, { method: "POST", body, headers: given });
  return { status: reply.status, text: await reply.text() };
}

/** One commit, as its author sees it on GitHub and as an agent builds it. */
function commitView({ github, site, taken }, sha, branch, send) {
  const commit = {
    sha,
    check: (name) => github.checksOn(sha)[name],
    /** The conclusion of each check, or else its status. */
    states: () =>
      Object.fromEntries(
        Object.values(github.checksOn(sha)).map((each) => [each.name, each.conclusion ?? each.status]),
      ),
    shows: (states) => expect.poll(commit.states).toEqual(states),
    concludes: (conclusion) => expect.poll(() => commit.states()[CONCLUSION]).toBe(conclusion),
    tenant: () => /@([^/?]+)/.exec(commit.check(CONCLUSION)?.details_url)?.[1],
    /** Waits until an agent has been given this many of the commit's builds. Linux's come first. */
    async take(count = 2) {
      const isOurs = (task) => keyOf(task).tenant === commit.tenant();
      const poll = async () => {
        for (const task of await site.takeAll({ machines: MACHINES })) taken.add(task);
        return [...taken].filter(isOurs).length;
      };
      await expect.poll(poll, { timeout: 120_000, interval: 400 }).toBe(count);
      const tasks = [...taken].filter(isOurs).sort((a, b) => a.session.localeCompare(b.session));
      for (const task of tasks) taken.delete(task);
      return tasks;
    },
    /** Builds the commit, with a status for each build. Resolves to the tasks. */
    async build(...statuses) {
      const tasks = await commit.take(statuses.length);
      for (const [index, status] of statuses.entries()) await finish(site, tasks[index], status);
      return tasks;
    },
    rerunSuite() {
      const example = exampleOf("check_suite", "rerequested");
      return send("check_suite", {
        ...example,
        check_suite: { ...example.check_suite, head_sha: sha, head_branch: branch },
      });
    },
    rerunCheck(name) {
      const example = exampleOf("check_run", "rerequested");
      const { id, external_id, details_url } = commit.check(name);
      const check_suite = { ...example.check_run.check_suite, head_sha: sha, head_branch: branch };
      const check_run = { ...example.check_run, id, name, head_sha: sha, external_id, details_url, check_suite };
      return send("check_run", { ...example, check_run });
    },
    /** The address of the conclusion's "Force rebuild" link. */
    forceLink: () => /\[Force rebuild]\(<(.*?)>\)/.exec(commit.check(CONCLUSION).summary)[1],
  };
  return commit;
}

export async function finish(site, task, status, log = `hello.cxx:3:1: ${status}: something`) {
  const reply = await site.report(task, status, {
    "configure-status": "success",
    "update-status": status,
    "configure-log": "",
    "update-log": log,
  });
  expect(reply.status, reply.text).toBe(200);
}

/** A repository with one package, and what people do to it. Each change sends the webhook that GitHub would. */
function projectOn(world, name, { isPrivate = false, target = HOOK, files = packageFiles("libhello", "1.0.0") } = {}) {
  const repository = world.github.repository(name, { isPrivate });
  const root = repository.commit({ ...files, "hello.cxx": `// ${name}\n` });
  const send = async (event, payload, headers = {}) => {
    const reply = await deliver(world.site, event, about(repository, payload), { target, headers });
    expect(reply.status, reply.text).toBe(200);
  };
  const view = (sha, branch) => commitView(world, sha, branch, send);
  const project = {
    ...repository,
    root,
    view,
    /** Waits until the server has acted on every webhook about this repository. */
    async settled() {
      const { database } = await world.site.builds();
      const waiting = database.selectFrom("forge_events").select("event").where("due_at", "is not", null);
      await expect.poll(() => waiting.where("event", "like", `%${repository.nodeId}%`).execute()).toEqual([]);
    },
    /** Makes a commit that no reference names yet. */
    change(changes = {}, parent = root) {
      repository.git("checkout", "--quiet", "--detach", parent);
      return repository.commit({ "change.txt": randomUUID(), ...changes });
    },
    /** Sends the webhook of a push, without moving anything. */
    tellPush(ref, sha, headers = {}) {
      const example = payloadExamples("push").find(({ head_commit }) => head_commit);
      const head_commit = sha ? { ...example.head_commit, id: repository.git("rev-parse", `${sha}^{}`) } : null;
      return send("push", { ...example, ref, after: sha ?? NO_COMMIT, deleted: !sha, head_commit }, headers);
    },
    async push(branch, sha = project.change()) {
      repository.git("update-ref", `refs/heads/${branch}`, sha);
      await project.tellPush(`refs/heads/${branch}`, sha);
      return view(sha, branch);
    },
    delete(branch) {
      repository.git("update-ref", "-d", `refs/heads/${branch}`);
      return project.tellPush(`refs/heads/${branch}`, undefined);
    },
    /** Sets the state of a pull request, with a new test merge, and sends no webhook. */
    setPull(number, { sha = project.change(), isFork = false, ...values } = {}) {
      const merge = repository.git("commit-tree", "-p", root, "-p", sha, "-m", `Merge ${number}`, `${sha}^{tree}`);
      repository.git("update-ref", `refs/pull/${number}/head`, sha);
      repository.git("update-ref", `refs/pull/${number}/merge`, merge);
      const pull = { state: "open", mergeable: true, mergeable_state: "clean", merge_commit_sha: merge };
      repository.pulls.set(number, { ...pull, sha, isFork, ...values });
      return Object.assign(view(sha, null), { merge });
    },
    async pull(number, action, values = {}) {
      const commit = project.setPull(number, values);
      const example = exampleOf("pull_request", action);
      const head = { ...example.pull_request.head, sha: commit.sha };
      await send("pull_request", { ...example, number, pull_request: { ...example.pull_request, number, head } });
      return commit;
    },
  };
  return project;
}

/** The real server and a loopback GitHub. */
export async function startWorld(options = {}, files = {}) {
  const github = await startGitHub();
  const site = createGitHubSite(github, options, files);
  await site.start();
  const world = { github, site, taken: new Set() };
  return { github, site, project: (name, settings = undefined) => projectOn(world, name, settings) };
}
