import { execa } from "execa";
import { expect, test } from "vitest";
import { MAIN, PROJECT } from "../support/brep.js";
import { submission } from "../support/requests.js";
import { CI, SUBMIT, startSite, UPLOAD } from "../support/site.js";
import { openSession } from "../support/upload-session.js";

const example = (name) => `${PROJECT}/handlers-examples/${name}`;
const BREP_ON_PATH = { "bin/brep": `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n` };
const repository = "https://example.net/widget.git";

async function upload(site) {
  const { session } = await openSession(site);
  return site.post("?upload=bindist", { session, instance: "archive", ...submission("a.tar").fields });
}

test("submit.sh", async () => {
  const site = await startSite({ ...SUBMIT, "submit-handler": example("submit.sh") }, BREP_ON_PATH);
  const { fields, reference } = submission();
  expect(await site.post("?submit", fields)).toMatchObject({ status: 200, reference });
  expect(await site.post("?submit", submission("a.zip").fields)).toMatchObject({
    status: 400,
    message: "only .tar.gz archives are taken",
  });
});

test("ci.sh", async () => {
  const site = await startSite(
    { ...CI, "ci-handler": example("ci.sh"), "ci-handler-argument": "$SITE/queue" },
    BREP_ON_PATH,
  );
  expect((await site.post("?ci", { repository, simulate: "success" })).status).toBe(200);
  const { reference } = await site.post("?ci", { repository });
  expect(site.read("queue")).toBe(`${reference} ${repository}\n`);
});

test("upload.sh", async () => {
  const handler = {
    "upload-handler": `bindist=${example("upload.sh")}`,
    "upload-handler-argument": "bindist=$SITE/store",
  };
  const site = await startSite({ ...UPLOAD, ...handler }, BREP_ON_PATH);
  const { reference } = await upload(site);
  expect(site.list("store/libwidget", reference)).toEqual(["a.tar", "request.manifest"]);
});

test("submit.mjs", async () => {
  const site = await startSite({
    ...SUBMIT,
    "submit-handler": example("submit.mjs"),
    "submit-handler-argument": ["beta", "stable"],
  });
  const inSection = (section) => site.post("?submit", { ...submission("a.tar.gz").fields, section });
  expect(await inSection("stable")).toMatchObject({ status: 200, message: "a.tar.gz is queued for stable" });
  expect(await inSection("x\nstatus: 200")).toMatchObject({
    status: 400,
    message: "unrecognized section 'x\nstatus: 200'",
  });
});

test("ci.mjs", async () => {
  const site = await startSite({ ...CI, "ci-handler": example("ci.mjs") });
  const reply = await site.post("?ci", [
    ["repository", repository],
    ["package", "one"],
    ["package", "two/1.0"],
  ]);
  expect(reply.message).toBe("CI request is queued: one, two/1.0");
  expect((await site.post("?ci", { repository, interactive: "error" })).status).toBe(422);
});

test("upload.mjs", async () => {
  const site = await startSite({ ...UPLOAD, "upload-handler": `bindist=${example("upload.mjs")}` });
  expect(await upload(site)).toMatchObject({
    status: 200,
    message: "artifacts of libwidget/2.1.0 are stored",
    size: "700",
  });
});

test("a handler made with runHandler explains a wrong call", async () => {
  expect(await execa(example("ci.mjs"), { reject: false })).toMatchObject({
    exitCode: 1,
    stderr: "usage: ci.mjs [ARGUMENT...] DIRECTORY",
  });
});
