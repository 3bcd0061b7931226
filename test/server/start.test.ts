import fs from "node:fs";
import { expect, test } from "vitest";
import { brep } from "../support/brep.js";
import { createSite, SUBMIT, startSite } from "../support/site.js";

test("init writes a configuration that checks, serves and keeps its state to itself", async () => {
  const site = createSite();
  const home = site.path("my site");
  expect((await brep(["init", home])).exitCode).toBe(0);
  site.config = `${home}/brep.conf`;
  site.env.STATE_DIRECTORY = site.path("elsewhere");
  const written = fs.readFileSync(site.config, "utf8");

  expect(await site.brep("check")).toMatchObject({ exitCode: 0, stderr: "" });
  expect(fs.existsSync(`${home}/var`)).toBe(false);
  await site.start();

  expect((await site.fetch("?submit")).status).toBe(200);
  for (const mistyped of ["", "?sumbit"]) {
    expect(await site.post(mistyped, { a: "b" })).toMatchObject({
      status: 405,
      text: expect.stringContaining("?submit"),
    });
  }
  expect(site.list()).toEqual(["brep.conf", "my site"]);
  fs.appendFileSync(site.config, "# mine\n");
  expect(await brep(["init", home])).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("exists already") });
  expect(fs.readFileSync(site.config, "utf8")).toBe(`${written}# mine\n`);
});

test("check and serve name every cause with its line", async () => {
  const options = {
    "submit-data": "plain/data",
    "submit-handler": "missing",
    "ci-data": "ci",
    "ci-handler": "plain",
    "ci-form": "builtin:fancy",
    "upload-data": "docs=docs",
    "upload-handler": "docs=builtin:nothing",
    "tls-key": "plain",
    colour: "blue",
    "ci-repository-allow": ["exa mple", "example.org"],
  };
  const site = createSite(options, { plain: "" });
  for (const command of ["check", "serve"]) {
    const { exitCode, stderr } = await site.brep(command);
    expect(exitCode).toBe(1);
    expect(stderr.replaceAll(`${site.directory}/`, "").trimEnd().split("\n").sort()).toEqual([
      expect.stringMatching(/^brep.conf:10: error: unknown option 'colour'/),
      expect.stringMatching(/^brep.conf:11: error: ci-repository-allow: invalid allow-list entry "exa mple"/),
      "brep.conf:2: error: submit-data: plain/data cannot be created: plain is not a directory",
      "brep.conf:3: error: submit-handler: missing does not exist",
      "brep.conf:5: error: ci-handler: plain is not an executable file",
      "brep.conf:6: error: ci-form: the only bundled form is builtin:default",
      expect.stringMatching(/^brep.conf:8: error: upload-handler: builtin:nothing is no bundled upload handler/),
      "brep.conf:9: error: tls-key: tls-certificate is needed too",
    ]);
  }
});

test("the server does not start on a port in use, or where even root cannot write", async () => {
  const site = await startSite(SUBMIT);
  await expect(site.start({ port: site.server.port })).rejects.toThrow(
    /127.0.0.1:\d+: the port is already in use; choose another with --listen or the listen option\n$/,
  );
  for (const option of ["ci-data", "state-dir", "repository-dir"]) {
    await expect(createSite({ [option]: "/proc/none/here" }).start(), option).rejects.toThrow(/\/proc\/none.*\n$/);
  }
});

test("a request that is not configured is disabled", async () => {
  const site = await startSite();
  const replies = await Promise.all(["?submit", "?ci", "?upload=docs"].map((target) => site.post(target, { a: "b" })));
  expect(replies.map(({ status, message }) => `${status} ${message}`)).toEqual([
    "404 submission disabled",
    "404 CI request submission disabled",
    "404 upload disabled",
  ]);
});
