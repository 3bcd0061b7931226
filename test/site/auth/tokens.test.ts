import fs from "node:fs";
import { expect, test } from "vitest";
import { Tokens } from "../../../src/site/auth/tokens.js";
import { testOnBothDatabases } from "../../support/databases.js";
import { openRequest, submission, traces } from "../../support/requests.js";
import { CI, SUBMIT, startSite } from "../../support/site.js";

const create = async (site, ...args) => (await site.brep("token", "create", ...args)).stdout.trim();
const bearer = (token) => ({ authorization: `Bearer ${token}` });
const basic = (pair) => ({ authorization: `Basic ${btoa(pair)}` });

testOnBothDatabases("tokens are found by their secret, and revoked by id or name", async ({ open }) => {
  const tokens = new Tokens(await open());
  const expires = new Date("2100-01-01");
  const secrets = [
    await tokens.create("team", ["submit", "ci"], expires),
    await tokens.create("team", ["read"], undefined),
  ];

  const first = await tokens.find(secrets[0]);
  expect(first).toMatchObject({ name: "team", scopes: ["submit", "ci"], expires });
  expect(await tokens.revoke(first.id)).toEqual([first]);
  expect(await tokens.find(secrets[0])).toBeUndefined();
  expect(await tokens.revoke("team")).toMatchObject([{ scopes: ["read"], expires: undefined }]);
  expect(await tokens.list()).toEqual([]);
});

test("a token comes in as Bearer or Basic, and its name reaches the manifest but its secret no file or log", async () => {
  const site = await startSite({ ...SUBMIT, "require-token": "submit" });
  const token = await create(site, "release-job", "--scope", "submit,ci");

  for (const headers of [bearer(token), basic(`anyone:${token}`), basic(`${token}:`)]) {
    const { reference } = await site.post("?submit", submission().fields, headers);
    expect(site.manifest("submit-data", reference, "request.manifest").at(-1)).toEqual(["token-name", "release-job"]);
  }

  const files = fs
    .readdirSync(site.directory, { recursive: true })
    .filter((name) => fs.statSync(site.path(name)).isFile());
  const listing = (await site.brep("token", "list")).stdout;
  expect(listing).toMatch(/^[\da-f]{12} +release-job +submit,ci /m);
  expect(
    [site.log, listing, ...files.map((name) => site.read(name))].filter((text) => text.includes(token.slice(5))),
  ).toEqual([]);
});

test("a missing, unknown, expired, revoked or narrow token is refused with the cause", async () => {
  const site = await startSite({ ...SUBMIT, ...CI, "require-token": "submit" });
  const expired = await create(site, "old", "--scope", "submit", "--expires", "0s");
  const narrow = await create(site, "reader", "--scope", "read", "--expires", "never");
  const revoked = await create(site, "left", "--scope", "submit");
  await site.brep("token", "revoke", "left");
  const refusalOf = async (headers) => {
    const { status, message } = await site.post("?submit", submission().fields, headers);
    return `${status} ${message}`;
  };

  expect(await refusalOf({})).toMatch(/^401 a token with the submit scope is required/);
  expect(await refusalOf(bearer("guess"))).toBe("401 the token is unknown or revoked");
  expect(await refusalOf(bearer(revoked))).toBe("401 the token is unknown or revoked");
  expect(await refusalOf(bearer(expired))).toBe("401 token old has expired");
  expect(await refusalOf(bearer(narrow))).toBe("403 token reader lacks the submit scope");
  expect(traces(site)).toEqual([]);
  expect((await site.post("?ci", { repository: "https://example.net/a.git" })).status).toBe(200);
  expect(await site.brep("token", "revoke", "left")).toMatchObject({ exitCode: 1 });
});

test("the token is checked before the body is asked for", async () => {
  const site = await startSite({ ...SUBMIT, "require-token": "submit" });
  const request = await openRequest(site.server, "/?submit", { "content-length": 5000, expect: "100-continue" });
  await expect.poll(() => request.received).toMatch(/^HTTP\/1.1 401 .*WWW-Authenticate: Basic/s);
});

test("metrics and pages can need a token, and health never does", async () => {
  const site = await startSite({ "require-token": ["metrics", "read"] });
  const token = await create(site, "monitor", "--scope", "metrics");
  const statusOf = async (target, headers = {}) => (await site.fetch(target, { headers })).status;
  expect([await statusOf("-/metrics"), await statusOf("-/metrics", bearer(token))]).toEqual([401, 200]);
  expect([await statusOf("libwidget"), await statusOf("?about"), await statusOf("-/health")]).toEqual([401, 401, 200]);
});
