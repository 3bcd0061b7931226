import fs from "node:fs";
import os from "node:os";
import { execa } from "execa";
import { expect, test } from "vitest";
import { publicPem } from "../../../src/agent/signing/keys.js";
import { COMPANION_FILES, configTemplate } from "../../../src/config/template.js";
import { startAgent } from "../../agent/controller.js";
import { agentHome, KEY } from "../../agent/local.js";
import { barePackage } from "../../agent/packages.js";
import { BUILD_CLI, startRemote } from "../../remote/support.js";
import { packageOf, submit } from "../../repository/support.js";
import { gitServer } from "../../sources/git-server.js";
import { brep } from "../../support/brep.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { startSite } from "../../support/site.js";
import { behindTls, identityOf, OUTSIDE, SECRET, useProxy } from "./company.js";

// The real programs, on a network where only a proxy that wants a password can find the other hosts.

const timeout = 200_000;

test.for([
  { scheme: "https", proxyScheme: "http" },
  { scheme: "http", proxyScheme: "http" },
  { scheme: "https", proxyScheme: "https" },
])(
  "a CI request is loaded and built over $scheme through an $proxyScheme proxy",
  { timeout },
  async ({ scheme, proxyScheme }, context) => {
    needs(context, "bwrap", "git", "openssl");
    const identity = identityOf(OUTSIDE);
    const proxy = await useProxy(
      { identity: proxyScheme === "https" ? identity : undefined },
      { NODE_EXTRA_CA_CERTS: identity.file, GIT_SSL_CAINFO: identity.file, GIT_PROXY_SSL_CAINFO: identity.file },
    );
    const outside = async ({ port }) =>
      `${scheme}://${OUTSIDE}:${scheme === "https" ? await behindTls(port, identity) : port}`;
    const site = await startSite(
      {},
      {
        "brep.conf": `${configTemplate("var")}\nbuild-bot-agent-keys keys\nci-repository-allow ${OUTSIDE}\n`,
        buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()),
        "keys/agent.pem": publicPem(KEY),
      },
    );
    const git = await gitServer();
    const [siteUrl, gitUrl] = [await outside(site.server), await outside(git)];
    await site.server.stop();
    fs.appendFileSync(site.config, `host ${siteUrl}\n`);
    await site.start({ port: site.server.port });
    await submit(site, packageOf("base/1.0.0", "builds: none\n", { "install.sh": "" }));
    git.repository("app.git").commit({
      ...barePackage("app", "1.0.0", "depends: base"),
      "install.sh": 'env; head -c 2000000 /dev/urandom > "$BREP_OUTPUT/a"',
      "repositories.manifest": `: 1\n:\nrole: prerequisite\nlocation: ${siteUrl}/1\n`,
    });

    const reply = await site.post("?ci", { repository: `${gitUrl}/app.git#main` });
    expect(reply.status, reply.text).toBe(200);
    const home = agentHome();
    const agent = startAgent(home, "--controller", siteUrl, "--allow", OUTSIDE, "--recipe", home.at("script.toml"));
    const waited = await brep(["builds", "wait", `${siteUrl}/@${reply.reference}`]);
    expect(waited, waited.stderr).toMatchObject({ exitCode: 0, stdout: expect.stringContaining("1 success") });

    const page = await (await site.fetch(`@${reply.reference}`)).text();
    const link = new URL(/href="([^"#]*\/log\/[^"#]*)/.exec(page)[1], site.url);
    const log = await (await site.fetch(link.pathname)).text();
    expect(log).toContain("BREP_OUTPUT=");
    expect(site.log).toContain("upload=bindist");
    expect([page, log, site.log, agent.log].join()).not.toMatch(SECRET);
    for (const url of [siteUrl, gitUrl]) expect(proxy.seen.join()).toContain(new URL(url).host);
  },
);

test("the agent and `builds wait` name a proxy that refuses them", { timeout }, async () => {
  const proxy = await useProxy({ refusal: 403 });
  const refusal = `the proxy ${proxy.origin} (HTTPS_PROXY) refused the connection with status 403`;
  const home = agentHome();
  const agent = startAgent(
    home,
    "--controller",
    `https://${OUTSIDE}`,
    "--recipe",
    home.at("script.toml"),
    "--unsandboxed",
  );
  await agent.logs(refusal);
  const { stderr } = await brep(["builds", "wait", `http://${OUTSIDE}/@tenant`]);
  expect(stderr).toContain(`answered 403 through the proxy ${proxy.origin} (HTTP_PROXY)`);
  expect(agent.log + stderr).not.toMatch(SECRET);
});

test("build-cli goes through the proxy, except to loopback and to a Unix socket", { timeout }, async (context) => {
  needs(context, "bwrap", "openssl");
  const identity = identityOf(OUTSIDE);
  const proxy = await useProxy({}, { NODE_EXTRA_CA_CERTS: identity.file });
  const remote = await startRemote();
  const authority = `${OUTSIDE}:${await behindTls(Number(new URL(remote.url).port), identity)}`;
  const cwd = scratchDirectory({ ".build-service/config.toml": '[sources]\ninclude = ["file"]\n', file: "hello" });
  for (const endpoint of [`https://${authority}`, remote.url, remote.socket]) {
    const { stdout } = await execa(process.execPath, [BUILD_CLI, "--endpoint", endpoint, "sh", "-c", "cat file; env"], {
      cwd,
    });
    expect(stdout).toMatch(/^hello/);
    expect(stdout).not.toMatch(SECRET);
  }
  expect(proxy.seen).toEqual([`CONNECT ${authority}`]);
});
