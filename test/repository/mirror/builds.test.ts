import os from "node:os";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { execa } from "execa";
import { expect, test } from "vitest";
import { publicPem } from "../../../src/agent/signing/keys.js";
import { COMPANION_FILES, configTemplate } from "../../../src/config/template.js";
import { packTar } from "../../../src/platform/archive/pack-tar.js";
import { startAgent } from "../../agent/controller.js";
import { agentHome, KEY } from "../../agent/local.js";
import { library, program, under } from "../../agent/packages.js";
import { gitServer } from "../../sources/git-server.js";
import { brep } from "../../support/brep.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { startSite } from "../../support/site.js";
import { PUBLISH, run, sha256, submit } from "../support.js";
import { sign } from "./support.js";

// The origin is a second site here, and the clients are real.

const timeout = 300_000;

async function archiveOf(name, files) {
  const bytes = await buffer(packTar(scratchDirectory(files), { prefix: name, gzip: true }));
  return { file: `${name}.tar.gz`, bytes, sha256sum: sha256(bytes) };
}

/** An origin with the library in `stable`, which `testing` has as a complement. */
async function startOrigin(isSigned) {
  const site = await startSite(
    { ...PUBLISH, "repository-section": ["stable", "testing"] },
    { "repository/settings/testing/repositories.manifest": ": 1\n:\nrole: complement\nlocation: ../stable\n" },
  );
  const fingerprint = isSigned ? await sign(site) : "";
  await submit(site, archiveOf("libanswer-1.2.0", library("1.2.0")), { section: "stable" });
  const location = `${site.url}1/testing`;
  const links = `: 1\n:\nrole: prerequisite\nlocation: ${location}\n${fingerprint && `trust: ${fingerprint}\n`}`;
  return { site, links, line: `up=${location} ${fingerprint}` };
}

test.for([
  { kind: "unsigned", isSigned: false, options: {} },
  { kind: "signed", isSigned: true, options: { root: "/team/", "repository-section": "*=private" } },
])("bpkg builds a package and its mirrored dependency without the origin: $kind", { timeout }, async (row, context) => {
  needs(context, "b", "bpkg", "g++", "curl", "openssl");
  const origin = await startOrigin(row.isSigned);
  const site = await startSite(
    { ...PUBLISH, mirror: origin.line, ...row.options },
    { "repository/settings/repositories.manifest": origin.links },
  );
  if (row.isSigned) await sign(site);
  expect((await submit(site, archiveOf("ask-1.0.0", program()))).message).toBe("package is published: ask/1.0.0");
  await run(site, "repo", "mirror", "fetch", "ask");
  await origin.site.server.stop();

  // The user keeps bpkg's defaults, and answers "y" when asked.
  const home = scratchDirectory();
  const user = { env: { HOME: home, PATH: process.env.PATH }, extendEnv: false, input: "y\n".repeat(5), all: true };
  const bpkg = (...args) => execa("bpkg", [...args, "-d", path.join(home, "config")], user);
  await bpkg("create", "cc");
  await bpkg("add", `${site.url}1${row.isSigned ? "/private" : ""}`);
  const { all } = await bpkg("fetch");
  await bpkg("build", "ask");

  expect((await execa(path.join(home, "config/ask-1.0.0/ask"))).stdout).toBe("answer: 42");
  if (row.isSigned) expect(all.match(/trust this certificate/g)).toHaveLength(1);
  expect((await bpkg("fetch")).all).toContain("2 package(s) in 3 repository(s)");
});

test("the agent and brep build need no origin, even for a project that names it", { timeout }, async (context) => {
  needs(context, "bwrap", "git", "g++", "make", "tar");
  const [origin, git] = [await startOrigin(true), await gitServer()];
  const settings = [
    `ci-repository-allow ${git.url}`,
    `ci-repository-allow ${origin.site.url}`,
    `mirror ${origin.line}`,
  ];
  const site = await startSite(
    {},
    {
      "brep.conf": [configTemplate("var"), "build-bot-agent-keys keys", "require-token read", ...settings, ""].join(
        "\n",
      ),
      buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()),
      "keys/agent.pem": publicPem(KEY),
      "var/repository/settings/repositories.manifest": origin.links,
    },
  );
  await sign(site);
  const token = (await run(site, "token", "create", "agent", "--scope", "read")).trim();
  const withToken = site.url.replace("://", `://token:${token}@`);
  await run(site, "repo", "mirror", "fetch", "libanswer");
  await origin.site.server.stop();

  const project = { ...program(), "repositories.manifest": origin.links };
  const repository = git.repository("ask.git");
  repository.commit(project);
  const requests = [{ repository: `${repository.url}#main` }, { repository: `${origin.site.url}1/stable` }];
  const replies = await Promise.all(requests.map((fields) => site.post("?ci", fields)));
  expect(replies.map(({ status }) => status)).toEqual([200, 200]);
  await submit(site, archiveOf("ask-1.0.0", program()));
  const home = agentHome({
    ...under("good", project),
    ...under("bad", {
      ...project,
      "repositories.manifest": origin.links.replace(/trust: ../, (old) =>
        old.endsWith("00") ? "trust: 11" : "trust: 00",
      ),
    }),
  });
  startAgent(home, "--controller", withToken, "--allow", git.url, "--recipe", "make");

  const get = async (target) => (await site.fetch(target, { headers: { authorization: `Bearer ${token}` } })).json();
  for (const tenant of [...replies.map(({ reference }) => `@${reference}/`), ""]) {
    await expect.poll(() => get(`${tenant}-/api/status`), { timeout, interval: 250 }).toMatchObject({ finished: true });
    expect(await get(`${tenant}-/api/status`), tenant).toMatchObject({ status: "success" });
  }

  const build = (directory, mirror) =>
    brep(["build", "--state-dir", home.at("state"), "--recipe", "make", "--mirror", mirror], {
      cwd: home.at(directory),
      all: true,
    });
  // The site's certificate does not name this spelling of its address.
  expect(await build("good", withToken.replace("127.0.0.1", "localhost"))).toMatchObject({ exitCode: 0 });
  expect((await build("bad", withToken)).all).toContain("which is not trusted");
  expect((await build("good", site.url)).all).toMatch(/unable to list the mirrors: .* 401/);
});
