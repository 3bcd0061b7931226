import { createPrivateKey } from "node:crypto";
import { expect, test } from "vitest";
import { GiveUp, TryLater } from "../../../src/forges/forge.js";
import { App } from "../../../src/forges/github/app.js";
import { serve } from "../../platform/net/serve.js";
import { APP_ID, APP_KEY, failure, INSTALLATION_ID, startGitHub } from "./github.js";

/** Returns a function that asks a new client of the App about a branch, and resolves to the error. */
function askerOf(apiUrl, installationId = INSTALLATION_ID) {
  const app = new App({ id: String(APP_ID), name: "acme CI", key: createPrivateKey(APP_KEY) }, apiUrl, 600);
  const repository = { installationId, number: 1000, owner: "acme", name: "hello", isPrivate: false };
  const { api, at } = app.client(repository, new AbortController().signal);
  return () => api("GET /repos/{owner}/{repo}/git/ref/{ref}", { ...at, ref: "heads/main" }).catch((error) => error);
}

test.for([
  [failure(429, "Slow down", { "retry-after": 300 }), 300],
  [failure(403, "You have exceeded a secondary rate limit"), 60],
])("%j pauses the installation for %i seconds", async ([reply, seconds]) => {
  const github = await startGitHub();
  github.intercept = (route) => (route.startsWith("GET") ? reply : undefined);
  const [ask, start] = [askerOf(github.apiUrl), Date.now()];
  const [first, second] = [await ask(), await ask()];
  expect([first, second]).toEqual([expect.any(TryLater), expect.any(TryLater)]);
  expect(first.at).toBeGreaterThanOrEqual(start + seconds * 1000);
  expect(first.at).toBeLessThanOrEqual(Date.now() + seconds * 1000);
  expect(github.calls.map(({ status }) => status)).toEqual([201, reply[0]]);
});

test("an App that has been uninstalled gives up", async () => {
  const error = await askerOf((await startGitHub()).apiUrl, 1)();
  expect(error).toBeInstanceOf(GiveUp);
  expect(error.message).toContain(`App ${APP_ID} has no access to acme/hello`);
});

test.for([200, 502])("a page with status %i is an error that quotes neither it nor the token", async (status) => {
  const server = await serve((_, response) => response.writeHead(status, { "content-type": "text/html" }).end("<p>"));
  const error = await askerOf(server.url)();
  expect(error.message).toMatch(/^POST \S+\/access_tokens [\w ]+: the reply is not JSON$/);
  expect(JSON.stringify(error)).not.toContain(server.requests[0].headers.authorization.split(" ")[1]);
});
