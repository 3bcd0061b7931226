import { expect, test } from "vitest";
import { loadConfig } from "../../src/config/config.js";
import { queueCiRequest } from "../../src/intake/ci-request.js";
import { inboxPlans } from "../../src/intake/plans.js";
import { createInbox } from "../../src/server/inboxes.js";
import { Site } from "../../src/site/site.js";
import { traces } from "../support/requests.js";
import { CI, createSite, startSite } from "../support/site.js";

const repository = "https://code.example.net/widget.git#develop";
const overrides = (text) => new File([text], "-");
const names = (manifest) => manifest.map(([name]) => name);

test("stores a request with its overrides, normalized and in the manual's order", async () => {
  const site = await startSite(CI);

  const { reference, message } = await site.post("?ci", [
    ["ticket", "17"],
    ["interactive", "warning"],
    ["overrides", overrides("\ufeff: 1\r\nbuilds: linux\r\n")],
    ["package", "libwidget/2.1.0+0"],
    ["repository", " HTTPS://Code.Example.net/widget.git#develop\n"],
    ["package", "widget"],
    ["simulate", ""],
    ["remark", ""],
  ]);

  expect(message).toBe("CI request is queued");
  expect(site.read("ci-data", reference, "overrides.manifest")).toBe(": 1\nbuilds: linux\n");
  expect(site.manifest("ci-data", reference, "request.manifest")).toEqual([
    ["id", reference],
    ["repository", repository],
    ["package", "libwidget/2.1.0"],
    ["package", "widget"],
    ["interactive", "warning"],
    ["timestamp", expect.any(String)],
    ["client-ip", "127.0.0.1"],
    ["user-agent", "node"],
    ["ticket", "17"],
  ]);
});

test("takes GET, the short form and a form-encoded body; HEAD and other sites change nothing", async () => {
  const site = await startSite(CI);
  const query = new URLSearchParams({ repository });

  expect((await site.fetch(`?ci&${query}`, { method: "HEAD" })).status).toBe(405);
  expect((await site.fetch(`?ci&${query}`, { headers: { "sec-fetch-site": "cross-site" } })).status).toBe(403);
  expect(traces(site)).toEqual([]);

  await site.fetch(`?ci&${query}`);
  await site.fetch(`?ci=${encodeURIComponent(repository)}`);
  await site.fetch("?ci", { method: "POST", body: query });
  const stored = site.list("ci-data").map((id) => site.manifest("ci-data", id, "request.manifest")[1]);
  expect(stored).toEqual(Array(3).fill(["repository", repository]));
});

test("refuses each mistake with its message, and stores nothing", async () => {
  const site = await startSite({ ...CI, "ci-repository-allow": "code.example.net" });
  const mistakes = [
    [{ repository: undefined, package: "widget" }, 400, /^invalid repository location$/],
    [{ repository: "" }, 400, /^invalid parameter repository: /],
    [{ repository: "https://code.example.net/widget" }, 400, /^invalid parameter repository: .*\.git/s],
    [{ repository: "file:///srv/widget.git" }, 400, /^invalid repository location$/],
    [
      { repository: "https://other.example.net/widget.git" },
      403,
      /^repository location refused: .*other\.example\.net/,
    ],
    [{ package: "widget/one two" }, 400, /^invalid package widget\/one two$/],
    [{ id: "chosen" }, 400, /^invalid parameter id: /],
    [{ "service-action": "load" }, 400, /^invalid parameter service-action: /],
    [{ overrides: ": 1" }, 400, /^overrides upload expected$/],
    [{ overrides: overrides(": 1\nlicense: MIT\n") }, 400, /^unable to parse overrides: overrides:2:1: .*license/],
    [{ overrides: overrides("x".repeat(66_000)) }, 413, /^CI request size exceeds limit$/],
  ];
  for (const [change, status, message] of mistakes) {
    const reply = await site.post("?ci", { repository, ...change });
    expect([reply.status, reply.message, reply.reference]).toEqual([status, expect.stringMatching(message), undefined]);
  }
  expect(traces(site)).toEqual([]);
  expect((await site.post("?ci", { repository })).status).toBe(200);
});

test("a service inside the server adds its values, and can complete a task under its own id", async () => {
  const files = createSite(CI);
  await using site = new Site(loadConfig(files.config));
  await using inbox = createInbox(site, inboxPlans(site.config)[0]);
  await inbox.open();
  const id = "0b5a2c1e-7f3d-4e8a-9c6b-1d2e3f4a5b6c";
  const service = { id: "run-9", type: "forge", data: "{}", action: "load" };

  const result = await queueCiRequest(
    inbox,
    { id, repository, service, custom: [["branch", "x"]] },
    { log: site.log.about() },
  );

  expect(result).toEqual({ status: 200, message: "CI request is queued", reference: id });
  expect(names(files.manifest("ci-data", id, "request.manifest")).join(" ")).toBe(
    "id repository timestamp service-id service-type service-data service-action branch",
  );
});
