import { createHmac, randomUUID } from "node:crypto";
import { json } from "node:stream/consumers";
import { expect } from "vitest";
import { parseTaskResponse } from "../../../src/build2/protocol/task.js";
import { gitServer, packageFiles } from "../../sources/git-server.js";
import { sha256 } from "../../sources/pkg-repository.js";
import { createBuildSite, taskRequest } from "../../support/builds.js";

export const TOKEN = "the-forges-own-token";
const SECRET = "the-webhooks-secret";
const LOGIN = `Basic ${btoa(`oauth2:${TOKEN}`)}`;

/**
 * Real git repositories behind as much of Gitea's API as its adapter uses, so that a test can decide when webhooks come
 * and when calls fail. A repository whose name starts with `private` needs the token. `refuse` may return a status for a
 * request, or "hang".
 */
async function startForge() {
  const repositories = [];
  const forge = { statuses: [], lfs: new Map(), refuse: (_request) => undefined };
  const commitOf = (repository, ref) => repository.git("for-each-ref", "--format=%(objectname)", ref);

  async function answerApi(request, reply) {
    const [, id] = /repositories\/(\d+)$/.exec(request.url) ?? [];
    if (id) return reply(200, { full_name: repositories[id - 1].path, private: repositories[id - 1].isPrivate });
    const [, path, kind, name] = /repos\/([^/]+\/[^/]+)\/(\w+)\/(.*)$/.exec(request.url) ?? [];
    const repository = repositories.find((each) => each.path === path);
    if (!path) return reply(200, { version: "1.24.0" });
    if (!repository) return reply(404, {});
    if (kind === "statuses") return reply(201, forge.statuses.push({ commit: name, ...(await json(request)) }));
    const ref = { branches: `refs/heads/${name}`, tags: `refs/tags/${name}`, pulls: `refs/pull/${name}/head` }[kind];
    const sha = commitOf(repository, decodeURIComponent(ref ?? name));
    if (!sha) return reply(404, {});
    if (kind === "git") return reply(200, [{ ref: name, object: { sha } }]);
    const side = (repo_id) => ({ ref: "main", sha, repo_id });
    return reply(200, { commit: { id: sha, sha }, state: "open", head: side(99), base: side(repository.id) });
  }

  function intercept(request, response) {
    const reply = (status, body) => response.writeHead(status).end(JSON.stringify(body));
    const { url, headers } = request;
    const refusal = forge.refuse(request);
    if (refusal) return refusal === "hang" || response.writeHead(refusal, { "retry-after": "2" }).end("{}");
    if (url.startsWith("/api/"))
      return headers.authorization === `Bearer ${TOKEN}` ? answerApi(request, reply) : reply(401, {});
    if (url.includes("/private") && headers.authorization !== LOGIN) return reply(401, {});
    if (forge.lfs.has(url.split("/").at(-1))) return response.end(forge.lfs.get(url.split("/").at(-1)));
    if (!url.endsWith("/objects/batch")) return false;
    // Like Gitea, it repeats the request's login in its reply.
    const download = (oid) => ({ href: server.url + url.replace("batch", oid), header: { Authorization: LOGIN } });
    return json(request).then(({ objects }) =>
      reply(200, { objects: objects.map((each) => ({ ...each, actions: { download: download(each.oid) } })) }),
    );
  }

  const server = await gitServer({ intercept });
  return Object.assign(forge, {
    url: server.url,
    requests: server.requests,
    repository(name) {
      const [path, isPrivate] = [`team/${name}`, name.startsWith("private")];
      repositories.push({ ...server.repository(`${path}.git`), id: repositories.length + 1, path, isPrivate });
      return repositories.at(-1);
    },
    storeInLfs: (content) => forge.lfs.set(sha256(content), content),
    statusesOf: (commit) => forge.statuses.filter((status) => status.commit === commit),
    /** Waits until a commit's latest status has this state and description, and resolves to it. */
    async shows(commit, state, description = /./) {
      const latest = () => forge.statusesOf(commit).at(-1);
      await expect.poll(latest).toMatchObject({ state, description: expect.stringMatching(description) });
      return latest();
    },
  });
}

export const gear = (version = "1.0.0", more = "") => packageFiles("libgear", version, more);

/** A forge and a site that builds its commits, with no server yet. `options` may be a function of the forge's URL. */
export async function createForgeSite(options = {}) {
  const forge = await startForge();
  const site = createBuildSite(
    {
      "ci-data": "ci-data",
      "ci-handler": "builtin:load",
      "ci-gitea-url": forge.url,
      "ci-gitea-token-file": "token",
      "ci-gitea-webhook-secret-file": "secret",
      ...(typeof options === "function" ? options(forge.url) : options),
    },
    { token: TOKEN, secret: SECRET, buildtab: 'linux**  linux-gcc  x86_64-linux-gnu  "all default linux"\n' },
  );
  const helpers = {
    /** Sends the webhook for a change of a reference. */
    async announce({ id, path }, ref = "refs/heads/main", { delivery = randomUUID(), server = site.server } = {}) {
      const number = Number(/^refs\/pull\/(\d+)/.exec(ref)?.[1]);
      const change = number
        ? { action: "opened", number, pull_request: { head: {} } }
        : { ref, after: "1".repeat(40), pusher: { login: "ada", email: "ada@example.org" } };
      const body = JSON.stringify({ repository: { id, full_name: path }, ...change });
      const headers = {
        "content-type": "application/json",
        "x-gitea-event": number ? "pull_request" : "push",
        "x-gitea-delivery": delivery,
        "x-gitea-signature": createHmac("sha256", SECRET).update(body).digest("hex"),
      };
      const reply = await fetch(`${server.url}?ci-gitea`, { method: "POST", body, headers });
      expect(reply.status).toBe(200);
      return (await reply.text()).trim();
    },
    /** Commits, announces that, and waits until the builds are queued. Resolves to the commit. */
    async push(repository, files = {}) {
      const commit = repository.commit(files);
      await helpers.announce(repository);
      await forge.shows(commit, "pending", /Waiting/);
      return commit;
    },
    /** Like `take`, with the reply's headers. */
    async takeWithHeaders(headers = {}, request = {}) {
      const reply = await site.fetch("?build-task", { method: "POST", body: taskRequest(request), headers });
      return { ...parseTaskResponse(await reply.text()), headers: Object.fromEntries(reply.headers) };
    },
    rows: async (table) => (await site.builds()).database.selectFrom(table).selectAll().execute(),
    /** Waits until every stored event has been handled. */
    settled: () =>
      expect.poll(async () => (await helpers.rows("forge_events")).filter(({ due_at }) => due_at)).toEqual([]),
  };
  return { forge, site: Object.assign(site, helpers) };
}

export async function startForgeSite(options = {}) {
  const both = await createForgeSite(options);
  await both.site.start();
  return both;
}
