import { createHmac } from "node:crypto";
import { expect, test } from "vitest";
import { serve } from "../../platform/net/serve.js";
import { APP_ID, newAppKey, startGitHub } from "./github.js";
import { EVENT_NAMES, payloadExamples } from "./schemas.js";
import { about, CONCLUSION, createGitHubSite, deliver, exampleOf, HOOK, startWorld } from "./site.js";

test("a webhook that is not genuine or not valid is refused with the reason, and every published one is taken", async () => {
  const { site, github, project } = await startWorld({ "root-global-view": "ci-github" });
  const hello = project("hello");
  const elsewhere = await serve((_, response) => response.end());
  const push = about(hello, exampleOf("push"));
  const suite = about(hello, exampleOf("check_suite", "rerequested"));
  const signedWith = (signature) => ({ headers: { "x-hub-signature-256": signature } });
  const forged = `sha256=${createHmac("sha256", "another secret").update(JSON.stringify(push)).digest("hex")}`;

  for (const [event, payload, how, message] of [
    ["push", push, signedWith(undefined), "missing x-hub-signature-256 header"],
    ["push", push, signedWith(forged), "the signature does not match"],
    ["push", push, signedWith("sha256=é"), "the signature does not match"],
    ["push", "", {}, "the signature does not match"],
    ["push", "{", { ...signedWith(forged), target: "?ci-github" }, "the signature does not match"],
    ["push", "payload=%7B%7D", {}, "the body is not JSON"],
    ["push", "null", {}, "invalid payload"],
    [undefined, push, {}, "missing x-github-event header"],
    ["push", push, { target: "?ci-github&warning=success" }, "missing 'app-id' parameter"],
    ["push", push, { target: `?ci-github&app-id=${APP_ID}` }, "missing 'warning' parameter"],
    ["push", push, { target: HOOK.replace("failure", "maybe") }, "'warning' must be 'success' or 'failure'"],
    ["push", push, { target: HOOK.replace(APP_ID, "1") }, "no ci-github-app-id-private-key is set for App '1'"],
    ["push", push, { target: "?ci-github=other" }, "'ci-github' takes no value but 'rerequest'"],
    ["push", { ...push, after: "--help" }, {}, "after: expected a commit ID"],
    ["push", { ...push, installation: undefined }, {}, "installation: is required"],
    ["push", about({ ...hello, url: `${elsewhere.url}/a.git` }, push), {}, `the repository is on ${elsewhere.url}`],
    ["check_suite", { ...suite, check_suite: { ...suite.check_suite, app: { id: 5 } } }, {}, "belongs to App 5"],
  ]) {
    expect(await deliver(site, event, payload, how)).toEqual({ status: 400, text: expect.stringContaining(message) });
  }
  await hello.push("build2-control");
  expect([github.calls, elsewhere.requests]).toEqual([[], []]);

  const examples = project("examples");
  for (const event of EVENT_NAMES) {
    const isRead = /^(push|pull_request|check_run|check_suite)$/.test(event);
    for (const payload of payloadExamples(event).slice(0, isRead ? Infinity : 1)) {
      expect(await deliver(site, event, about(examples, payload)), event).toMatchObject({ status: 200 });
    }
  }

  // Upstream's App can have its webhook at the root, if the root's view is `ci-github`.
  const atRoot = project("at-root", { target: `?app-id=${APP_ID}&warning=success` });
  const commit = await atRoot.push("main");
  await commit.concludes("in_progress");
  expect(github.checks.map(({ name }) => name)).toEqual([CONCLUSION]);
});

test("`brep check` names what is wrong with the options and with the App", async () => {
  const github = await startGitHub();
  const check = async (options = {}, files = {}) => {
    const { exitCode, stderr } = await createGitHubSite(github, options, files).brep("check");
    return [exitCode, ...stderr.split("\n").flatMap((line) => /: (\w+: ci-github.*)/.exec(line)?.[1] ?? [])];
  };
  const lines = (exitCode, ...parts) => [exitCode, ...parts.map((part) => expect.stringContaining(part))];

  expect(await check({ "ci-github-jwt-validity-period": 120 })).toEqual([0]);
  expect(github.claims.exp - github.claims.iat).toBe(180);
  expect(await check({ "ci-github-app-id-name": "7=other" }, { "secret.txt": "\n", "app.pem": "text" })).toEqual(
    lines(
      0,
      "secret.txt is empty",
      `needs 'ci-github-app-id-name ${APP_ID}=NAME'`,
      "app.pem is not an App's",
      "App 7 has no",
    ),
  );
  expect(await check({}, { "app.pem": newAppKey() })).toEqual(lines(1, `App ${APP_ID} cannot log in`));

  github.app = { permissions: { checks: "read", contents: "write" }, events: ["push"], installations_count: 0 };
  github.hook = { url: "https://ci.example.org/?ci-github&app-id=1&warning=success", secret: undefined };
  expect(await check()).toEqual(
    lines(
      1,
      "'Checks: Read and write'",
      "'Pull requests: Read-only'",
      "event 'Pull request'",
      "needs a webhook URL",
      "has no webhook secret",
      "is not installed",
    ),
  );
});
