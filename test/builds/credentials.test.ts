import { text } from "node:stream/consumers";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { ControllerClient } from "../../src/agent/service/client.js";
import { publicPem } from "../../src/agent/signing/keys.js";
import { parseTaskResponse } from "../../src/build2/protocol/task.js";
import { Log } from "../../src/platform/log/log.js";
import { listen, startAgent } from "../agent/controller.js";
import { agentHome, KEY } from "../agent/local.js";
import { barePackage } from "../agent/packages.js";
import { gitServer, packageFiles } from "../sources/git-server.js";
import { agentKey } from "../support/agent-key.js";
import { createBuildSite, keyOf, REPOSITORY, startBuildSite, taskRequest } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { CI, startSite } from "../support/site.js";

const PRIVATE = { repository: { ...REPOSITORY, url: "https://me:s%40cret@git.example.org/tide.git#main" } };
const NOTE = /^note: the repository's location had credentials, and the agent did not get them/;

async function take(site, fingerprint) {
  const reply = await site.fetch("?build-task", { method: "POST", body: taskRequest({ fingerprint }) });
  const body = await reply.text();
  return { ...parseTaskResponse(body), body, url: reply.headers.get("brep-credentials-url") };
}

const proof = (agent, { url, session, challenge }) =>
  agent.signDigest(`build-credentials\n${url}\n${session}\n${challenge}\n`);
const ask = (site, { url, session }, signature) =>
  site.send(url, `: 1\nsession: ${session}\nsignature: ${signature.replaceAll("\n", "")}\n`);

/** Reports a failure with this log, and resolves to the log as it was stored. */
async function storedLog(site, taken, log, agent) {
  const values = { "update-status": "error", "update-log": log };
  await site.report(taken, "error", values, { challenge: agent?.sign(taken.challenge) });
  return text((await (await site.builds()).queries.logs(keyOf(taken))).read("update"));
}

async function privateGitServer() {
  const intercept = (request, response) =>
    request.headers.authorization !== `Basic ${btoa("me:s@cret")}` &&
    response.writeHead(401, { "www-authenticate": "Basic" }).end();
  const git = await gitServer({ intercept });
  const loading = { ...CI, "ci-handler": "builtin:load", "ci-repository-allow": git.host };
  return { git, loading, location: `http://me:s%40cret@${git.host}/tide.git#main` };
}

testOnBothDatabases("only the agent that proves its key gets the credentials", async ({ config, context }) => {
  needs(context, "openssl");
  const [agent, other] = [agentKey(), agentKey()];
  const keys = { "keys/one.pem": agent.pem, "keys/two.pem": other.pem };
  const site = await startBuildSite({ ...config, "build-bot-agent-keys": "keys" }, keys);
  await site.queue("t", ["liba\nbuilds: linux", "libb\nbuilds: linux"], PRIVATE);
  const [taken, stock] = [await take(site, agent.fingerprint), await take(site, agent.fingerprint)];
  expect(taken.task.repositoryUrl).toBe(REPOSITORY.url);
  expect(taken.body).not.toMatch(/cret|credentials/);

  for (const signature of [
    proof(other, taken),
    proof(agent, stock),
    proof(agent, { ...taken, url: "https://example.org/@t?build-credentials" }),
    agent.sign(taken.challenge),
  ]) {
    expect((await ask(site, taken, signature)).status).toBe(403);
  }
  expect((await site.send(taken.url, `: 1\nsession: ${taken.session}\n`)).status).toBe(400);
  expect(await ask(site, taken, proof(agent, taken))).toEqual({ status: 200, text: ": 1\ncredentials: me:s%40cret" });

  expect(await storedLog(site, taken, `fetch ${PRIVATE.repository.url}`, agent)).toBe(`fetch ${REPOSITORY.url}`);
  expect(await storedLog(site, stock, "401", agent)).toMatch(NOTE);
  expect((await ask(site, taken, proof(agent, taken))).status).toBe(410);
  expect(site.log).not.toContain("cret");
});

test("without agents' keys, no agent gets the credentials, and the reply and the logs say so", async (context) => {
  needs(context, "git");
  const { git, loading, location } = await privateGitServer();
  git.repository("tide.git").commit(packageFiles("tide", "1.0.0"));
  const site = await startBuildSite(loading);

  expect((await site.post("?ci", { repository: location })).message).toContain("agents will not get the location's");
  const taken = await take(site);

  expect(taken.body).not.toContain("cret");
  const url = taken.resultUrl.replace("result", "credentials");
  expect((await ask(site, { ...taken, url }, "AAAA")).status).toBe(403);
  expect(await storedLog(site, taken, "401")).toMatch(NOTE);
  expect(site.log).toContain("set build-bot-agent-keys or build-credentials");
  await site.server.stop();
  expect((await site.start()).log).toContain("credentials for their repository, which no agent can get");
});

test("brep agent builds a private repository", { timeout: 300_000 }, async (context) => {
  needs(context, "bwrap", "git", "make");
  const { git, loading, location } = await privateGitServer();
  git.repository("tide.git").commit({ ...barePackage("tide"), Makefile: "all:\ncheck:\ninstall:\n" });
  const files = { buildtab: 'linux** any x86_64-linux-gnu "all default"\n', "keys/agent.pem": publicPem(KEY) };
  const site = await startBuildSite({ ...loading, "build-bot-agent-keys": "keys" }, files);
  const agent = startAgent(agentHome(), "--controller", site.url, "--allow", git.url, "--recipe", "make");

  const { reference } = await site.post("?ci", { repository: location });

  const state = async () => (await site.fetch(`@${reference}/-/api/status`)).json();
  await expect.poll(state, { timeout: 150_000, interval: 250 }).toMatchObject({ finished: true });
  expect((await state()).status).toBe("success");
  expect(site.log + agent.log + (await (await site.fetch(`@${reference}`)).text())).not.toContain("cret");
});

test("an agent with several controllers asks for credentials only at the one that gave it the task", async () => {
  const task = "name: a\nversion: 1\nrepository-url: https://example.org/1\nmachine: m\ntarget: t\n";
  const second = await listen((_, response) => response.end());
  const first = await listen((request, response) => {
    response.setHeader("Brep-Credentials-Url", `${request.url.startsWith("/own") ? first : second}/?build-credentials`);
    response.end(`: 1\nsession: s\nresult-url: ${first}\n:\n${task}`);
  });
  const warnings = [];
  const log = new Log(({ message }) => warnings.push(message));
  const offer = { agent: "a", toolchainName: "t", toolchainVersion: "1", machines: [] };
  const urlFrom = async (controller) =>
    (await new ControllerClient([first, second]).requestTask(controller, offer, AbortSignal.any([]), log)).response
      .credentialsUrl;

  expect(await urlFrom(`${first}/own`)).toBe(`${first}/?build-credentials`);
  expect(await urlFrom(first)).toBeUndefined();
  expect(warnings).toEqual([expect.stringContaining("credentials are not fetched from")]);
});

test("a handler program gets the credentials, and the log and brep failed do not show them", async () => {
  const handler = `#!/bin/sh
cp "$1/request.manifest" "$SITE/seen"
echo "cannot fetch https://me:secret@example.org/a.git" >&2
printf ': 1\\nstatus: 500\\nmessage: cannot fetch https://me:secret@example.org/a.git\\n'
`;
  const site = await startSite({ ...CI, "ci-handler": "bin/handler" }, { "bin/handler": handler });
  // A token this long is wrapped over several lines in the manifest.
  const repository = `https://me:${"secret".repeat(60)}@example.org/a.git`;

  await site.post(`?ci=${encodeURIComponent(repository)}`, {});

  expect(new Map(site.manifest("seen")).get("repository")).toBe(repository);
  const [listed, shown] = await Promise.all([
    site.brep("failed", "list"),
    site.brep("failed", "show", site.list("ci-data")[0]),
  ]);
  expect(shown.stdout).toContain("repository: https://example.org/a.git\n");
  expect(listed.stdout).toContain("cannot fetch https://example.org/a.git");
  expect(site.log).toContain("handler: cannot fetch https://example.org/a.git");
  expect(listed.stdout + shown.stdout + site.log).not.toContain("secret");
});

testOnBothDatabases("the first release's tenants and running builds keep working", async ({ config, context }) => {
  needs(context, "openssl");
  const agent = agentKey();
  const site = createBuildSite({ ...config, "build-bot-agent-keys": agent.directory, "build-credentials": "in-task" });
  const first = await site.start();
  await site.queue("t", ["liba\nbuilds: linux", "libb\nbuilds: linux"], PRIVATE);
  const running = await take(site, agent.fingerprint);
  await first.stop();
  const plain = ["ssh://git@example.org/a.git", "https://example.org/a.git#main@1", "https://example.org?a@b"];
  for (const url of plain) await site.queue(url, [], { repository: { ...REPOSITORY, url } });
  // Puts the tables back as the first release has them.
  const { database, queries } = await site.builds();
  for (const statement of [
    sql`update build_tenants set repository_url = ${PRIVATE.repository.url} where id = 't'`,
    sql`alter table build_tenants drop column repository_credentials`,
    sql`alter table sessions drop column lacks_credentials`,
    sql`delete from migrations where name = '006-credentials'`,
  ]) {
    await statement.execute(database);
  }
  writeFiles(site.directory, { "brep.conf": site.read("brep.conf").replace("in-task", "signed") });

  await site.start();

  expect((await queries.tenant("t")).repositoryUrl).toBe(REPOSITORY.url);
  for (const url of plain) expect((await queries.tenant(url)).repositoryUrl).toBe(url);
  expect(await storedLog(site, running, PRIVATE.repository.url, agent)).toBe(REPOSITORY.url);
  const taken = await take(site, agent.fingerprint);
  expect(taken.task.repositoryUrl).toBe(REPOSITORY.url);
  expect((await ask(site, taken, proof(agent, taken))).text).toContain("credentials: me:s%40cret");
});
