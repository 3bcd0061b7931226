import fs from "node:fs";
import { expect, test } from "vitest";
import { serve } from "../../platform/net/serve.js";
import { createQueue, OWNED, ownerManifest, packageOf, SECTIONS } from "./queue.js";
import { repositoryAt, serveGit } from "./repositories.js";

const QUEUED = "200 package submission is queued: libgear/1.0.0";
const NOT_PROJECT_OWNER = "401 project owner authentication failed";
const NOT_PACKAGE_OWNER = "401 package owner authentication failed";
const PROJECT_FILE = "owners/gears/project-owner.manifest";
const PACKAGE_FILE = "owners/gears/libgear/package-owner.manifest";
const NO_AUTHOR = { "author-name": undefined, "author-email": undefined };

test("the first submitter comes to own the project and the package", async (context) => {
  const { submitFrom, target, forge } = createQueue(context, OWNED);
  expect(await submitFrom("acme/gear.git")).toBe(QUEUED);
  expect(target.read(PROJECT_FILE)).toBe(ownerManifest("gears", `${forge}/acme/`));
  expect(target.read(PACKAGE_FILE)).toBe(ownerManifest("libgear", `${forge}/acme/gear.git`));

  const next = { version: "2.0.0" };
  expect(await submitFrom("rival/gear.git", next)).toBe(NOT_PROJECT_OWNER);
  expect(await submitFrom("rival/gear.git", { name: "other", project: "GEARS" })).toBe(NOT_PROJECT_OWNER);
  expect(await submitFrom("rival/gear.git", { ...next, name: "LibGear", project: "mine" })).toBe(NOT_PACKAGE_OWNER);
  expect(await submitFrom("acme/cog.git", next)).toBe(NOT_PACKAGE_OWNER);
  expect(await submitFrom("acme/cog.git", { name: "libcog" }, NO_AUTHOR)).toBe(
    "400 author-name manifest value expected",
  );
  expect(target.commitCount()).toBe(2);

  expect(await submitFrom("acme/gear", next, NO_AUTHOR)).toMatch(/^200/);
  expect(await submitFrom("acme/cog.git", { name: "libcog", project: "Gears" })).toMatch(/^200/);
  expect(target.files().filter((file) => file.startsWith("owners/"))).toEqual([
    "owners/gears/libcog/package-owner.manifest",
    PACKAGE_FILE,
    PROJECT_FILE,
  ]);
});

test("any of an owner's URLs will do, and a difference in case is explained", async (context) => {
  const { submitFrom, target, forge } = createQueue(context, OWNED);
  target.add({
    [PROJECT_FILE]: ownerManifest("gears", "", `${forge}/former/`, `${forge}/acme/`),
    [PACKAGE_FILE]: ownerManifest("libgear", `${forge}/former/gear`, `${forge}/acme/gear`),
  });
  const explanation = (submitted, kind, owner) =>
    `
  info: control repository URL differs only in character case
  info: submitted URL:       ${forge}/${submitted}
  info: ${kind} owner's URL: ${forge}/${owner}
  info: consider using --control to specify exact URL`;
  expect(await submitFrom("Acme/gear")).toBe(NOT_PROJECT_OWNER + explanation("Acme/gear", "project", "acme/"));
  expect(await submitFrom("acme/Gear")).toBe(NOT_PACKAGE_OWNER + explanation("acme/Gear", "package", "acme/gear"));
  expect(await submitFrom("acme/gear.git")).toBe(QUEUED);
});

test.for([
  ["both names", { [PROJECT_FILE]: "acme/", [PACKAGE_FILE]: "acme/gear" }, SECTIONS, QUEUED, []],
  ["the project", { [PROJECT_FILE]: "acme/" }, OWNED, QUEUED, [PACKAGE_FILE]],
  ["nothing", {}, OWNED, QUEUED, [PACKAGE_FILE, PROJECT_FILE]],
  ["another's project", { [PROJECT_FILE]: "rival/" }, OWNED, NOT_PROJECT_OWNER, []],
  ["another's package", { [PROJECT_FILE]: "acme/", [PACKAGE_FILE]: "acme/cog" }, OWNED, NOT_PACKAGE_OWNER, []],
  ["the package elsewhere", { "owners/x/libgear/package-owner.manifest": "acme/gear" }, OWNED, NOT_PACKAGE_OWNER, []],
  ["the project, and the target has no owners", { [PROJECT_FILE]: "acme/" }, SECTIONS, NOT_PACKAGE_OWNER, []],
  ["nothing, and the target has no owners", {}, SECTIONS, NOT_PROJECT_OWNER, []],
])("the reference knows %s", async ([, known, settings, reply, recorded], context) => {
  const { submitFrom, target, reference, forge } = createQueue(context, settings, OWNED);
  const manifests = Object.entries(known).map(([file, url]) => [file, ownerManifest("any", `${forge}/${url}`)]);
  reference.add({ README: "", ...Object.fromEntries(manifests) });
  expect(await submitFrom("acme/gear.git")).toBe(reply);
  expect(target.files().filter((file) => file.startsWith("owners/"))).toEqual(recorded);
});

test.for([
  ["the target", OWNED, undefined],
  ["the reference alone", SECTIONS, OWNED],
])("with owners in %s, the control branch must name this archive", async ([, own, shared], context) => {
  const { submit, approve, at, forge, target, reference } = createQueue(context, own, shared);
  const control = `${forge}/acme/gear.git`;
  reference?.add({ [PROJECT_FILE]: ownerManifest("gears", forge), [PACKAGE_FILE]: ownerManifest("libgear", control) });
  expect(await submit()).toBe("400 control manifest value expected");
  expect(await submit({}, { control })).toContain(
    `422 failed to git-clone build2-control branch of ${control}\n  info: `,
  );

  const { sha256sum } = await packageOf();
  repositoryAt(at("forge/acme/gear.git"), "main").add({ [`submit/${sha256sum.slice(0, 16)}`]: "" });
  expect(await submit({}, { control })).toBe(
    `422 failed to git-clone build2-control branch of ${control}\n  info: it has no branch build2-control`,
  );

  fs.rmSync(at("forge"), { recursive: true });
  approve("acme/gear.git", await packageOf({ version: "9.0.0" }));
  expect(await submit({}, { control })).toBe("401 package publishing authorization failed");
  expect(target.commitCount()).toBe(1);
});

test("a control URL cannot climb out from under an owner's prefix", async (context) => {
  const { submit, submitFrom, approve, forge } = createQueue(context, OWNED);
  await submitFrom("acme/gear.git");
  approve("rival/cog.git", await packageOf({ name: "libcog" }));
  for (const climb of ["../", "%2e%2E/", ".%2e/", "..%2f", "..\\", ".\t./", "..;/", "%252e%252e/"]) {
    const reply = await submit({ name: "libcog" }, { control: `${forge}/acme/${climb}rival/cog.git` });
    expect(reply, climb).toMatch(/^400 invalid control manifest value/);
  }
});

test("unless allowed, a control URL reaches no file, option, transport or private address", async (context) => {
  const { submit, approve, at, forge, target } = createQueue(context, OWNED);
  approve("acme/gear.git", await packageOf());
  const server = await serveGit(at("forge"));
  const replyTo = (control) => submit({}, { control }, [target.url]);

  const local = ["http://127.0.0.1", "http://localhost", "git://127.0.0.1", "ssh://127.0.0.1"];
  for (const base of [forge, ...local.map((host) => `${host}:${server.port}`)]) {
    expect(await replyTo(`${base}/acme/gear.git`)).toMatch(/^422 repository \S+ unavailable\n.*not on the allow-list/);
  }
  for (const control of [at("forge/acme/gear.git"), `--upload-pack=touch ${at("ran")}`, `ext::touch ${at("ran")}`]) {
    expect(await replyTo(control)).toMatch(/^400 invalid control manifest value/);
  }
  expect(server.requests).toEqual([]);
  expect(fs.existsSync(at("ran"))).toBe(false);
});

test("an allowed server cannot redirect to one that is not", async (context) => {
  const { submit, target } = createQueue(context, OWNED);
  const hidden = await serve((_, response) => response.end());
  const open = await serve((request, response) =>
    response.writeHead(302, { location: hidden.url + request.url }).end(),
  );
  const reply = await submit({}, { control: `${open.url}/acme/gear.git` }, ["--control-allow", open.url, target.url]);
  expect(reply).toMatch(/^422 .*not on the allow-list/s);
  expect(hidden.requests).toEqual([]);
});

test("a login in the control URL is used, and is not committed", async (context) => {
  const { submit, approve, at, target } = createQueue(context, OWNED);
  approve("acme/gear.git", await packageOf());
  const server = await serveGit(at("forge"), (request, response) => {
    return request.headers.authorization !== `Basic ${btoa("me:secret")}` && response.writeHead(403).end();
  });
  const control = `http://me:secret@${server.host}/acme/gear.git`;
  expect(await submit({}, { control }, ["--control-allow", server.url, target.url])).toBe(QUEUED);
  expect(target.read(PROJECT_FILE)).toBe(ownerManifest("gears", `${server.url}/acme/`));
  expect(target.git("log", "--patch")).not.toContain("secret");
});

test("a control server that hangs up is unavailable", async (context) => {
  const { submit, target } = createQueue(context, OWNED);
  const { url } = await serve((request) => request.destroy());
  const reply = await submit({}, { control: `${url}/acme/gear.git` }, ["--control-allow", url, target.url]);
  expect(reply).toContain(`422 repository ${url}/acme/gear.git unavailable\n`);
});
