import { createHmac } from "node:crypto";
import { describe, expect, test } from "vitest";
import { loadConfig } from "../../../src/config/config.js";
import * as gitea from "../../../src/forges/gitea/adapter.js";
import * as gitlab from "../../../src/forges/gitlab/adapter.js";
import { createSite } from "../../support/site.js";

// What the two adapters make of settings and webhooks. Neither calls its forge for that.

const ROOT = "http://127.0.0.1:9/git";
const COMMIT = "a".repeat(40);
const sign = (secret, body) => createHmac("sha256", secret).update(body).digest("hex");

function configOf(name, { url = ROOT, token = "token\n" } = {}) {
  const options = { url, "token-file": "token", "webhook-secret-file": "secret" };
  const named = Object.entries(options).map(([option, value]) => [`ci-${name}-${option}`, value]);
  return loadConfig(createSite(Object.fromEntries(named), { token, secret: "secret\n" }).config);
}

const giteaLike = (prefix) => ({
  name: "gitea",
  adapter: gitea,
  headers: (secret, body, event = "push") => ({
    [`x-${prefix}-event`]: event,
    [`x-${prefix}-signature`]: secret && sign(secret, body),
  }),
  where: (path) => ({ repository: { id: 7, full_name: path, clone_url: "http://127.0.0.1:1/a.git" } }),
});

describe.for([
  ["Gitea", giteaLike("gitea")],
  ["Forgejo", giteaLike("forgejo")],
  [
    "GitLab",
    {
      name: "gitlab",
      adapter: gitlab,
      headers: (secret, _, event = "Push Hook") => ({ "x-gitlab-event": event, "x-gitlab-token": secret }),
      where: (path) => ({ project: { id: 7, path_with_namespace: path, git_http_url: "http://127.0.0.1:1/a.git" } }),
    },
  ],
])("%s", ([, { name, adapter, headers, where }]) => {
  function receive({ secret = "secret", path = "team/tide", ref = "refs/heads/main", after = COMMIT, ...change }) {
    const { body = JSON.stringify({ ...where(path), ref, after }), type = "application/json" } = change;
    return adapter.create(configOf(name)).receive({
      method: change.method ?? "POST",
      headers: { "content-type": type, ...headers(secret, body, change.event) },
      query: change.query ?? [],
      body: async () => Buffer.from(body),
    });
  }

  test("puts a repository under the configured URL, whatever the payload says", async () => {
    const repository = { id: "7", url: `${ROOT}/%40host/a%3Fb%23.git`, warningsFail: false };
    expect(await receive({ path: "@host/a?b#" })).toMatchObject({
      events: [{ kind: "head", repository, ref: "refs/heads/main", commit: COMMIT }],
    });
  });

  test.for([{ event: "issues" }, { ref: "refs/notes/commits" }])("builds nothing for %j", async (change) => {
    expect(await receive(change)).toMatchObject({ events: [] });
  });

  test.for([
    [{ method: "GET" }, 405, "POST"],
    [{ type: "application/x-www-form-urlencoded" }, 415, "application/json"],
    [{ secret: "" }, 401, "secret"],
    [{ secret: "secre" }, 401, `ci-${name}-webhook-secret-file`],
    [{ secret: "other", body: "{" }, 401, "secret"],
    [{ body: "{" }, 400, "not JSON"],
    [{ body: "null" }, 400, "invalid payload"],
    [{ path: "../../other" }, 400, "is not a valid name"],
    [{ path: "/host/a" }, 400, "is not a valid name"],
    [{ path: "a/\ud800" }, 400, "is not a valid name"],
    [{ ref: "refs/heads/../../../other" }, 400, "ref: is not a valid name"],
    [{ after: "main" }, 400, "after: is not a commit id"],
    [{ query: [{ name: "warning", value: "fail" }] }, 400, "'success' or 'failure'"],
  ])("refuses %j", async ([change, status, message]) => {
    await expect(receive(change)).rejects.toMatchObject({ status, message: expect.stringContaining(message) });
  });

  test("keeps the token from a repository that was stored under another URL", async () => {
    const forge = adapter.create(configOf(name));
    expect(await forge.credentials({ url: `${ROOT}/a/b.git` })).toMatchObject({ password: "token" });
    await expect(forge.credentials({ url: `${ROOT}2/a/b.git` })).rejects.toThrow(`is not under ci-${name}-url`);
  });

  test.for([
    [{ url: null }, "url: must be set along with"],
    [{ url: "http://me:word@127.0.0.1:9" }, "url: the URL must have no login"],
    [{ url: `${ROOT}/api/v1` }, "url: expected the forge's root URL"],
    [{ token: "\n" }, "token is empty"],
    [{ token: "one\ntwo" }, "must hold one line"],
  ])("finds the mistake in %j", ([change, message]) => {
    expect(adapter.check(configOf(name, change))).toMatchObject([{ message: expect.stringContaining(message) }]);
  });
});
