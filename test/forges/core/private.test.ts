import fs from "node:fs";
import { expect, test } from "vitest";
import { Caches } from "../../../src/agent/cache/caches.js";
import { parseLocation } from "../../../src/build2/location.js";
import { AllowList } from "../../../src/platform/net/allow-list.js";
import { RepositoryFetcher } from "../../../src/sources/repository-fetcher.js";
import { LFS_ATTRIBUTES, pointerTo } from "../../sources/lfs-server.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { gear, startForgeSite, TOKEN } from "./forge.js";

/** Fetches a task's sources as an agent does, and works out the compiler cache that it would use. */
async function checkOut(taken) {
  const allowList = new AllowList(["127.0.0.1"]);
  await using fetcher = new RepositoryFetcher({ allowList, maxBytes: 1e7, timeoutSeconds: 100 });
  const directory = scratchDirectory();
  const repository = await fetcher.open(parseLocation(taken.task.repositoryUrl));
  const [{ fetchInto, commit }] = repository.packages;
  await fetchInto(directory);
  const caches = new Caches({ maxBytes: 1 }).forTask("site", { ...taken, cacheAccess: taken.headers["brep-cache"] });
  return { directory, cache: caches.scopeOf(repository, { digest: { gitCommit: commit } }) };
}

function submodules(...repositories) {
  const files = { ".gitmodules": "" };
  for (const repository of repositories) {
    const name = repository.path.split("/")[1];
    files[name] = { submodule: repository.commit({ "README.md": `from ${name}` }) };
    files[".gitmodules"] += `[submodule "${name}"]\npath = ${name}\nurl = ../${name}.git\n`;
  }
  return files;
}

/** Requests a path of the relay with a task's pass. */
function askRelay({ task }, target, init = {}) {
  const { origin, username, password } = new URL(task.repositoryUrl);
  const headers = { authorization: `Basic ${btoa(`${username}:${password}`)}` };
  return fetch(`${origin}/-/git/gitea/team/${target}`, { headers, redirect: "manual", ...init });
}

const REFS = ".git/info/refs?service=git-upload-pack";

const options = (url) => ({
  "ci-repository-allow": url,
  "ci-forge-share": `${url}/team/private-shared`,
  "upload-data": "bindist=upload-data",
});

test("an agent reads a private repository through the relay, and never sees the forge's token", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite(options);
  const repository = forge.repository("private-gear");
  forge.repository("private-other").commit({});
  forge.storeInLfs("large");
  const commit = await site.push(repository, {
    ...gear(),
    ...submodules(forge.repository("open"), forge.repository("private-shared")),
    ...LFS_ATTRIBUTES,
    "data.bin": pointerTo("large"),
  });

  const taken = await site.takeWithHeaders();
  expect(taken.headers).toMatchObject({ "brep-cache": "write", "brep-branch": "%2Fheads%2Fmain" });
  expect(taken.uploadUrls.size).toBe(1);
  const { directory, cache } = await checkOut(taken);
  expect(cache).toMatchObject({ reference: "refs/heads/main", mayWrite: true });
  const read = (name) => fs.readFileSync(`${directory}/${name}`, "utf8");
  expect(["data.bin", "open/README.md", "private-shared/README.md"].map(read)).toEqual([
    "large",
    "from open",
    "from private-shared",
  ]);

  const batch = (operation) => ({ method: "POST", body: JSON.stringify({ operation, objects: [{ oid: "a" }] }) });
  const replies = await Promise.all([
    askRelay(taken, "private-gear.git/info/lfs/objects/batch", batch("download")),
    askRelay(taken, "private-gear.git/info/lfs/objects/batch", batch("upload")),
    askRelay(taken, "private-gear.git/info/refs?service=git-receive-pack"),
    askRelay(taken, "private-gear.git/git-receive-pack", { method: "POST" }),
    askRelay(taken, `private-other${REFS}`),
    askRelay(taken, `private-gear.git/..%2fprivate-other${REFS}`),
    askRelay(taken, `private-gear${REFS}`, { headers: {} }),
    askRelay({ task: { repositoryUrl: taken.task.repositoryUrl.replace("@", "0@") } }, `private-gear${REFS}`),
  ]);
  expect(replies.map(({ status }) => status)).toEqual([200, 400, 403, 403, 307, 307, 401, 401]);

  await site.report(taken, "success", { "update-status": "success", "update-log": taken.task.repositoryUrl });
  const { target_url } = await forge.shows(commit, "success");
  expect((await askRelay(taken, `private-gear${REFS}`)).status).toBe(401);
  expect(await (await site.fetch("?builds")).text()).not.toContain("libgear");
  const log = await (
    await fetch(`${target_url}/libgear/1.0.0/log/x86_64-linux-gnu/linux-gcc/default/public/0.17.0`)
  ).text();
  expect(log).toContain(`${site.url}-/git/gitea/team/private-gear.git`);
  const texts = [taken.task.repositoryUrl, site.log, log, JSON.stringify(await site.rows("build_tenants"))];
  for (const text of [...texts, await replies[0].text()]) {
    expect(text).not.toContain(TOKEN);
    expect(text).not.toContain(btoa(`oauth2:${TOKEN}`));
  }

  // The next push has another pass, and the same cache.
  const next = await site.push(repository, { ".gitmodules": "" });
  const again = await site.takeWithHeaders();
  expect((await checkOut(again)).cache).toEqual(cache);
  await site.report(again, "interrupt");

  // With no keys, whoever comes through a proxy gets no pass.
  const remote = await site.takeWithHeaders({ "x-forwarded-for": "192.0.2.1" });
  expect(remote.task.repositoryUrl).toBe(`${site.url}-/git/gitea/team/private-gear.git#/heads/main@${next}`);
});

test("with no keys, a site that has a public address gives nobody a pass, as its proxy may add no header", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite((url) => ({ ...options(url), host: "https://pkg.example.org" }));
  const commit = await site.push(forge.repository("private-gear"), gear());

  const { task } = await site.takeWithHeaders();

  expect(task.repositoryUrl).toBe(`https://pkg.example.org/-/git/gitea/team/private-gear.git#/heads/main@${commit}`);
});

test("a fork's pull request reads nothing else, and writes to no cache", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite(options);
  const repository = forge.repository("private-gear");
  const shared = submodules(forge.repository("private-shared"));
  async function propose(number, files) {
    const commit = repository.commit(files);
    repository.git("update-ref", `refs/pull/${number}/head`, commit);
    await site.announce(repository, `refs/pull/${number}/head`);
    return commit;
  }

  const commit = await propose(1, gear());
  await forge.shows(commit, "pending", /Waiting/);
  const taken = await site.takeWithHeaders();
  expect(taken.headers).toMatchObject({ "brep-cache": "read", "brep-untrusted": "true" });
  expect(taken.uploadUrls.size).toBe(0);
  expect((await askRelay(taken, `private-gear${REFS}`)).status).toBe(200);
  expect((await askRelay(taken, `private-shared${REFS}`)).status).toBe(307);
  await site.report(taken);
  await forge.shows(commit, "success");

  // Once the commit is in the repository, it is built as the repository's own.
  repository.git("update-ref", "-d", "refs/pull/1/head");
  await site.announce(repository, "refs/pull/1/head");
  await site.announce(repository);
  await forge.shows(commit, "pending", /Waiting/);
  expect((await site.takeWithHeaders()).headers["brep-cache"]).toBe("write");

  // A fork that proposes a canceled commit of the repository does not make it a fork's.
  await site.push(repository);
  await forge.shows(commit, "error");
  repository.git("update-ref", "refs/pull/3/head", commit);
  await site.announce(repository, "refs/pull/3/head");
  await forge.shows(commit, "pending", /Waiting/);
  const runs = (await site.rows("forge_runs")).filter(({ commit_id }) => commit_id === commit);
  expect(runs.map(({ source }) => JSON.parse(source).isUntrusted)).toEqual([false]);

  // Loading would put the other repository's file on the request's page.
  const readme = { "README.md": { symlink: "private-shared/README.md" } };
  const prying = await propose(2, { ...gear("1.0.0", "description-file: README.md\n"), ...shared, ...readme });
  await forge.shows(prying, "failure", /private-shared.git: it does not exist, or needs credentials/);
});
