import { createHash } from "node:crypto";
import { expect } from "vitest";
import { gitServer, packageFiles } from "../sources/git-server.js";
import { agentKey } from "../support/agent-key.js";
import { brep } from "../support/brep.js";
import { startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { CI, UPLOAD } from "../support/site.js";

testOnBothDatabases("a CI request goes through task, upload and result to the page", async ({ config, context }) => {
  needs(context, "git", "openssl");
  const [git, agent] = [await gitServer(), agentKey()];
  const repository = git.repository("tide.git");
  const commit = repository.commit({
    "packages.manifest": ": 1\nlocation: tide/\n:\nlocation: libtide/\n",
    ...packageFiles("tide", "1.0.0", "depends: libtide == $\n", "tide"),
    ...packageFiles("libtide", "1.0.0", "project: tide\n", "libtide"),
  });
  const loading = { "ci-handler": "builtin:load", "ci-repository-allow": git.host };
  const site = await startBuildSite({
    ...config,
    ...CI,
    ...UPLOAD,
    ...loading,
    "build-bot-agent-keys": agent.directory,
  });
  const location = `${repository.url}#main@${commit}`;

  const { message, reference } = await site.post("?ci", [
    ["repository", location],
    ["package", "tide/1.0.0"],
    ["package", "libtide/1.0.0"],
    ["overrides", new File([": 1\nbuild-email:\nbuilds: default : -windows ; Not ported.\n"], "-")],
  ]);
  const url = new URL(/queued: (\S+)/.exec(message)[1], site.url).href;
  const page = async (target) => (await fetch(new URL(target, url), { headers: { Accept: "text/html" } })).text();
  expect(url).toBe(`${site.url}@${reference}`);
  expect(await page("")).toContain("No agent has asked for work lately.");

  const [library, program] = await site.takeAll({ fingerprint: agent.fingerprint });
  expect([library.task, program.task]).toMatchObject([{ name: "libtide", repositoryUrl: location }, { name: "tide" }]);
  const upload = (taken) =>
    site.post(taken.uploadUrls.get("bindist"), {
      session: taken.session,
      challenge: agent.sign(taken.challenge),
      instance: "archive",
      archive: new File(["binary"], "libtide.tar"),
      sha256sum: createHash("sha256").update("binary").digest("hex"),
    });
  const uploaded = await upload(library);
  expect(site.read("upload-data", uploaded.reference, "libtide.tar")).toBe("binary");
  expect(Object.fromEntries(site.manifest("upload-data", uploaded.reference, "request.manifest"))).toMatchObject({
    name: "libtide",
    project: "tide",
    tenant: reference,
    "machine-name": "linux-gcc_12",
  });

  const report = (taken, status, log) =>
    site.report(
      taken,
      status,
      { "update-status": status, "update-log": log },
      { challenge: agent.sign(taken.challenge) },
    );
  await report(library, "success", "c++ tide.cxx");
  await report(program, "error", "c++ main.cxx\nmain.cxx:3:1: error: <tide> not found");
  expect((await upload(library)).status).toBe(410);

  const overview = await page("");
  expect(overview).toContain("not ported");
  const [, logLink] = /href="([^"#]*\/tide\/1\.0\.0\/log\/[^"#]*)/.exec(overview);
  expect(await page(logLink)).toContain("&lt;tide&gt; not found");
  expect(await brep(["builds", "wait", url])).toMatchObject({ exitCode: 1, stdout: "failed: 1 success, 1 error\n" });
});
