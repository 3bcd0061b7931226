import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { SCRIPTED_HANDLER, submission } from "../support/requests.js";
import { createSite, SUBMIT, startSite } from "../support/site.js";

const UNTIL_MENDED = "[ -e $dir/../../mended ] && reply 200 done || reply 503 broken";

const handledSite = () => startSite({ ...SUBMIT, "submit-handler": "handler" }, { handler: SCRIPTED_HANDLER });

test("a failed request is listed, shown, and retried until it works", async () => {
  const site = await handledSite();
  const { fields, reference } = submission();
  await site.post("?submit", { ...fields, script: UNTIL_MENDED });
  const name = `${reference}.fail.1`;

  expect((await site.brep("failed", "list")).stdout).toMatch(new RegExp(`^${name} +submit +\\S+Z +503 +broken$`, "m"));
  expect((await site.brep("failed", "show", name)).stdout).toMatch(/ {2}libwidget.*sha256sum: .*status: 503/s);
  expect(await site.brep("failed", "retry", name)).toMatchObject({
    exitCode: 1,
    stdout: expect.stringContaining("503"),
  });
  expect(site.list("submit-data")).toEqual([name]);

  fs.writeFileSync(site.path("mended"), "");
  const { exitCode, stdout } = await site.brep("failed", "retry", reference);

  expect([exitCode, stdout]).toEqual([0, `: 1\nstatus: 200\nmessage: done\nreference: ${reference}\n`]);
  expect(site.list("submit-data")).toEqual([reference]);
  expect(site.read("submit-data", reference, "result.manifest")).toBe(stdout);
  expect(await site.brep("failed", "show", name)).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("no failed request"),
  });
});

test("a retry does not displace the same submission sent again", async () => {
  const site = await handledSite();
  const { fields, reference } = submission();
  await site.post("?submit", { ...fields, script: UNTIL_MENDED });
  await site.post("?submit", fields);

  expect(await site.brep("failed", "retry", reference)).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("sent again"),
  });
  expect(site.list("submit-data")).toEqual([reference, `${reference}.fail.1`]);
  expect(site.read("submit-data", `${reference}.fail.1`, "result.manifest")).toContain("503");
});

test("a retry finds the right handler when kinds of request share a directory", async () => {
  const names = { submit: "0123456789ab.fail.1" };
  for (const kind of ["ci", "docs", "unknown"]) names[kind] = `${randomUUID()}.fail`;
  const site = createSite(
    {
      ...{
        "submit-data": "data",
        "submit-temp": "temp",
        "submit-handler": "handler",
        "submit-handler-argument": "submit",
      },
      ...{ "ci-data": "data", "ci-handler": "handler", "ci-handler-argument": "ci" },
      "upload-data": ["docs=data", "logs=data"],
      "upload-handler": ["docs=handler", "logs=handler"],
      "upload-handler-argument": ["docs=docs", "logs=logs"],
    },
    {
      handler: `#!/bin/sh\nprintf ': 1\\nstatus: 200\\nmessage: handled as %s\\n' "$1"\n`,
      [`data/${names.submit}/request.manifest`]: ": 1\narchive: a.tar.gz\n",
      [`data/${names.ci}/request.manifest`]: ": 1\nid: x\nrepository: https://example.org/a.git\nsession: custom\n",
      [`data/${names.docs}/request.manifest`]: ": 1\nid: x\nsession: s\nrepository: custom\n",
      [`data/${names.docs}/result.manifest`]: ": 1\nstatus: 500\nmessage: docs upload handling failed\n",
      [`data/${names.unknown}/request.manifest`]: ": 1\nid: x\nsession: s\n",
    },
  );
  const retry = (...args) => site.brep("failed", "retry", ...args);

  const rows = (await site.brep("failed", "list")).stdout.trimEnd().split("\n").slice(1);
  expect(rows.map((row) => row.split(/ +/)[1]).sort()).toEqual([
    "ci",
    "submit",
    "upload:docs",
    "upload:docs,upload:logs",
  ]);
  expect((await site.brep("clean", "failed", "--older-than", "0s", "--dry-run")).stdout.match(/^would/gm)).toHaveLength(
    4,
  );
  for (const kind of ["submit", "ci", "docs"])
    expect((await retry(names[kind])).stdout).toContain(`handled as ${kind}\n`);
  expect(await retry(names.unknown)).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("with --kind") });
  expect(await retry(names.unknown, "--kind", "ci")).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("not ci"),
  });
  expect((await retry(names.unknown, "--kind", "upload:logs")).stdout).toContain("handled as logs\n");
});

test("clean removes old failures, and old requests only when they are named", async () => {
  const site = await handledSite();
  async function settled(script, suffix, days) {
    const { fields, reference } = submission();
    await site.post("?submit", { ...fields, script });
    const time = new Date(Date.now() - days * 86_400_000);
    fs.utimesSync(site.path("submit-data", reference + suffix, "result.manifest"), time, time);
    return reference + suffix;
  }
  const oldFailure = await settled("exit 1", ".fail.1", 31);
  const newFailure = await settled("exit 1", ".fail.1", 29);
  const oldRequest = await settled(undefined, "", 400);
  const clean = async (...args) => (await site.brep("clean", "--older-than", "30d", ...args)).stdout;

  expect(await clean("--dry-run")).toBe(`would remove ${site.path("submit-data", oldFailure)}\n`);
  expect(site.list("submit-data")).toHaveLength(3);
  await clean();
  expect(site.list("submit-data")).toEqual([newFailure, oldRequest].sort());
  await clean("requests");
  expect(site.list("submit-data")).toEqual([newFailure]);
  expect(await site.brep("clean", "--older-than", "30")).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("unit"),
  });
});
