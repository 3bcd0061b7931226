import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { hideInLog } from "../../src/builds/credentials.js";
import { forceUrl } from "../../src/builds/urls.js";
import { agentKey } from "../support/agent-key.js";
import { keyOf, REPOSITORY, resultRequest, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { joined } from "../support/results.js";

const HOUR = 3600;
const DAY = 24 * HOUR;
const OK = { status: 200, text: "" };
const CHECKSUMS = [{ "worker-checksum": "w", "dependency-checksum": "d" }, { "agent-checksum": "a" }];

const logged = (log, status = "success") => ({ "update-status": status, "update-log": log });
const logOf = async (site, taken) => text((await (await site.builds()).queries.logs(keyOf(taken))).read("update"));
const force = (site, taken) => site.send(`${forceUrl("/", keyOf(taken))}&reason=flaky`);

testOnBothDatabases("a lost task is handed out again, and only its last session counts", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["slow\nbuilds: linux", "lost\nbuilds: linux"]);
  const [slow, lost] = await site.takeAll();
  await site.pass(3 * HOUR - 600);
  expect(await site.take()).toBeUndefined();

  await site.pass(600);
  expect((await site.summary("t1")).counts).toMatchObject({ queued: 2, building: 0 });
  await site.report(slow, "success", logged("late, but not replaced"));
  const [again, ...others] = await site.takeAll();
  expect([again.task.name, others]).toEqual(["lost", []]);

  expect(await site.report(lost, "error", logged("too late"))).toEqual(OK);
  expect((await site.summary("t1")).counts).toMatchObject({ success: 1, building: 1, error: 0 });
  await Promise.all([1, 2, 3].map(() => site.report(again, "warning", logged("in time"))));
  expect(await site.report(again, "error", logged("repeated"))).toEqual(OK);

  expect([await logOf(site, slow), await logOf(site, again)]).toEqual(["late, but not replaced", "in time"]);
  expect(await site.summary("t1")).toMatchObject({ isFinished: true, worst: "warning", total: 2 });
  await expect.poll(() => site.log.match(/is dropped: session expired/g)).toHaveLength(4);
});

testOnBothDatabases("an interrupted first build goes back to its place in line", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba", "libb", "libc"]);
  const [first] = [await site.take(), await site.take()];

  await site.report(first, "interrupt");
  const again = await site.takeAll();
  expect(again.map(({ task }) => task.name)).toEqual(["liba", "libc"]);

  await site.report(again[1], "interrupt");
  expect((await site.takeAll()).map(({ task }) => task.name)).toEqual(["libc"]);
});

testOnBothDatabases("a soft rebuild may be skipped, and a hard one may not", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba\nbuilds: linux"]);
  const refused = (text) => ({ status: 400, text });
  const first = await site.take();
  expect(await site.report(first, "skip", ...CHECKSUMS)).toEqual(refused("unexpected skip result status"));
  await site.report(first, "warning", { ...logged("first"), ...CHECKSUMS[0] }, CHECKSUMS[1]);
  expect(await site.take()).toBeUndefined();

  await site.pass(DAY);
  const soft = await site.take();
  expect(soft).toMatchObject({ agentChecksum: "a", task: { workerChecksum: "w", dependencyChecksum: "d" } });
  expect(await site.report(soft, "skip", CHECKSUMS[0])).toEqual(
    refused("agent checksum is expected for skip result status"),
  );
  expect(await site.report(soft, "skip", { ...CHECKSUMS[0], "worker-checksum": "x" }, CHECKSUMS[1])).toEqual(
    refused("worker checksum 'w' is expected instead of 'x' for skip result status"),
  );
  expect(await site.report(soft, "skip", ...CHECKSUMS)).toEqual(OK);
  expect([await site.take(), await logOf(site, soft)]).toEqual([undefined, "first"]);

  await site.pass(6 * DAY);
  const hard = await site.take();
  expect(hard).toMatchObject({ agentChecksum: undefined, task: { workerChecksum: "w" } });
  await site.report(hard, "success", ...CHECKSUMS);

  await site.pass(DAY);
  expect(await site.take({ machines: [{ name: "linux-gcc_12", id: "2" }] })).toMatchObject({
    agentChecksum: undefined,
  });
});

testOnBothDatabases(
  "new builds go before rebuilds: the forced, then the worst, then the oldest",
  async ({ config }) => {
    const site = await startBuildSite(config);
    await site.queue("t1", ["older", "newer", "broken", "forced"]);
    const taken = await site.takeAll();
    for (const each of taken) {
      await site.report(each, each.task.name === "broken" ? "error" : "success");
      await site.pass(HOUR);
    }
    await force(site, taken[3]);
    await site.pass(DAY);
    await site.queue("t2", ["fresh"]);

    expect((await site.takeAll()).map(({ task }) => task.name)).toEqual([
      "fresh",
      "forced",
      "broken",
      "older",
      "newer",
    ]);
  },
);

testOnBothDatabases("a forced rebuild waits its time, and keeps the old log until it ends", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba/1.0.0+1\nbuilds: linux"]);
  const first = await site.take();
  await site.report(first, "error", { ...logged("old", "error"), ...CHECKSUMS[0] }, CHECKSUMS[1]);

  const asUpstreamLinks = forceUrl("/", keyOf(first)).replace("%2B", "+");
  expect(await site.send(`${asUpstreamLinks}&reason=x`)).toEqual({ status: 200, text: "Rebuilding in 600 seconds." });
  expect([await site.take(), (await site.summary("t1")).counts.queued]).toEqual([undefined, 1]);
  await site.pass(600);
  await site.report(await site.take(), "interrupt");
  const hung = await site.take();
  expect([hung.agentChecksum, await logOf(site, first)]).toEqual([undefined, "old"]);

  await force(site, first);
  await site.pass(600);
  await site.report(await site.take(), "success", logged("new"));
  await site.report(hung, "abort", logged("hung"));

  expect(await logOf(site, first)).toBe("new");
  expect(await site.summary("t1")).toMatchObject({ isFinished: true, worst: "success" });
});

testOnBothDatabases("a canceled request gets no more tasks, and its running one counts", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba", "libb"]);
  const running = await site.take();
  const canceled = { status: 200, text: "CI request t1 has been canceled" };

  expect(await site.send("?ci-cancel=t1&reason=wrong+branch")).toEqual(canceled);
  expect(await site.send("?ci-cancel=t1&reason=again")).toEqual(canceled);
  await site.report(running, "error");
  await site.pass(30 * DAY);

  expect([await site.take(), await site.take({ "toolchain-name": "new" })]).toEqual([undefined, undefined]);
  expect((await force(site, running)).status).toBe(404);
  expect(await site.summary("t1")).toMatchObject({
    counts: { error: 1, canceled: 3 },
    isFinished: true,
    notes: ["The request was canceled: wrong branch"],
  });
});

testOnBothDatabases("only the agent that was challenged can report", async ({ config, context }) => {
  needs(context, "openssl");
  const [agent, bot] = [agentKey(), agentKey()];
  const site = await startBuildSite({ ...config, "build-bot-agent-keys": agent.directory });
  await site.queue("t1", ["plain", `special\nbuild-bot:\\\n${bot.pem}\\\n`, "unusable\nbuild-bot: junk"]);

  await expect(site.take()).rejects.toThrow("401 unauthorized");
  expect(await site.takeAll({ fingerprint: "0".repeat(64) })).toEqual([]);
  const taken = [
    ...(await site.takeAll({ fingerprint: agent.fingerprint })),
    ...(await site.takeAll({ fingerprint: bot.fingerprint })),
  ];
  expect(taken.map(({ task }) => task.name)).toEqual(["plain", "special"]);

  const reportAll = (signers) =>
    Promise.all(
      taken.map((each, i) => site.report(each, "success", {}, { challenge: signers[i]?.sign(each.challenge) })),
    );
  expect([await reportAll([]), await reportAll([bot, agent])].flat()).toEqual([OK, OK, OK, OK]);
  expect((await site.summary("t1")).counts).toMatchObject({ building: 2, success: 0 });
  await reportAll([agent, bot]);
  expect((await site.summary("t1")).counts).toMatchObject({ building: 0, success: 2 });
});

testOnBothDatabases("50 MB of logs are taken, and more than the limit is refused", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ["liba"]);
  const taken = await site.take();
  const log = `c++ ${randomBytes(50_000).toString("base64").replace(/.{99}/g, "$&\n")}\n`.repeat(780);
  expect(log.length).toBeGreaterThan(50 * 1024 ** 2);

  expect(await site.report(taken, "success", logged("x".repeat(64 * 1024 ** 2)))).toEqual({
    status: 413,
    text: "payload too large",
  });
  expect(await site.report(taken, "success", logged(log))).toEqual(OK);

  expect((await logOf(site, taken)) === log).toBe(true);
});

test("a result of unknown length is taken within the limit, and leaves no file", async () => {
  const site = await startBuildSite({ "build-result-request-max-size": 5000 });
  await site.queue("t1", ["liba"]);
  const taken = await site.take();
  const sendChunked = async (log) => {
    const body = new Blob([resultRequest(taken, "success", logged(log))]).stream();
    return (await fetch(taken.resultUrl, { method: "POST", body, duplex: "half" })).status;
  };

  expect([await sendChunked("x".repeat(5000)), await sendChunked("fits")]).toEqual([413, 200]);
  expect(await logOf(site, taken)).toBe("fits");
  expect(fs.readdirSync(site.path("state")).filter((name) => name.startsWith(".result"))).toEqual([]);
});

/** Sends a result as far as the start of its log. `finish` sends the 2 MB that remain. */
function startResult(url, taken) {
  const body = resultRequest(taken, "success", logged("streamed\n".repeat(250_000)));
  const logStart = body.indexOf("streamed");
  const request = http.request(url, { method: "POST", headers: { "Content-Length": body.length } });
  request.write(body.slice(0, logStart));
  const reply = once(request, "response").then(async ([response]) => {
    // An early reply ends only after the request has, so it is read by its length.
    const [chunk = ""] = response.headers["content-length"] === "0" ? [] : await once(response, "data");
    return { status: response.statusCode, text: String(chunk).trimEnd() };
  });
  return { reply, finish: () => request.end(body.slice(logStart)) };
}

test("a result's session and signature are checked before its logs have been sent", async (context) => {
  needs(context, "openssl");
  const agent = agentKey();
  const site = await startBuildSite({ "build-bot-agent-keys": agent.directory });
  await site.queue("t1", ["liba"]);
  const taken = await site.take({ fingerprint: agent.fingerprint });

  const malformed = startResult(taken.resultUrl, { ...taken, session: "none" });
  expect(await malformed.reply).toEqual({ status: 400, text: "invalid session: no package name" });
  malformed.finish();

  for (const [session, cause] of [
    [taken.session.replace(/\d+$/, "1"), "is dropped: session expired"],
    [taken.session, "is dropped: session authentication failed"],
  ]) {
    const unwanted = startResult(taken.resultUrl, { ...taken, session });
    await expect.poll(() => site.log).toContain(cause);
    unwanted.finish();
    expect(await unwanted.reply).toEqual(OK);
  }
  expect((await site.summary("t1")).counts).toMatchObject({ building: 1, success: 0 });
});

test("a result that is still arriving holds up no other, and is dropped if its session ends first", async () => {
  const site = await startBuildSite();
  await site.queue("t1", ["liba"]);
  const taken = await site.take();
  const slow = startResult(taken.resultUrl, taken);
  const log = "first\n".repeat(300_000);

  expect(await site.report(taken, "success", logged(log))).toEqual(OK);
  slow.finish();

  expect(await slow.reply).toEqual(OK);
  expect((await logOf(site, taken)) === log).toBe(true);
});

test("credentials are removed from a log wherever its pieces are cut", async () => {
  const log = "a//me:pw@b ///me:pw@//me:pw@😀 //me:p";
  for (let size = 1; size <= log.length; size++) {
    const pieces = log.match(new RegExp(`.{1,${size}}`, "gu"));
    expect(await joined(hideInLog(pieces, "me:pw"))).toBe("a//b /////😀 //me:p");
  }
});

test("a bad result, force or cancellation gets one line that names the cause", async () => {
  const site = await startBuildSite();
  await site.queue("t1", ["liba"]);
  const taken = await site.take();
  const [result, forcing] = ["@t1?build-result", forceUrl("/", keyOf(taken))];
  const expired = "package build configuration expired:";
  const cases = [
    ["?build-result", resultRequest(taken), 400, "invalid session: tenant mismatch"],
    [result, resultRequest(taken, "success", { name: "libb" }), 400, "invalid session: package name mismatch"],
    [result, resultRequest(taken, "success", { version: "2" }), 400, "invalid session: package version mismatch"],
    [result, resultRequest(taken, "fine"), 400, "result request: invalid result status 'fine'"],
    [result, resultRequest(taken, "success", {}, { challenge: "?" }), 400, "invalid challenge"],
    [`${result}&x`, resultRequest(taken), 400, "unknown parameter 'x'"],
    [forcing, "", 400, "missing rebuild reason"],
    [`${forcing}&reason=x&pv=1..2`, "", 400, "invalid package version: '1..2'"],
    [`${forcing}&reason=x&tn=`, "", 400, "no toolchain name"],
    [`${forcing}&reason=x&tc=other`, "", 404, `${expired} no target configuration`],
    [`${forcing}&reason=x&pc=%00`, "", 404, `${expired} no package build`],
    ["?ci-cancel=t1", "", 400, "missing CI request cancellation reason"],
    ["?ci-cancel=&reason=x", "", 400, "invalid CI request id"],
    ["?ci-cancel=t2&reason=x", "", 400, "unknown CI request id"],
  ];

  for (const [target, body, status, text] of cases)
    expect(await site.send(target, body), target).toEqual({ status, text });
  expect((await site.fetch("?ci-cancel=t1&reason=x", { method: "HEAD" })).status).toBe(405);
  expect(await site.summary("t1")).toMatchObject({ counts: { building: 1, canceled: 0 } });
});

test("where tokens are on, force and cancel need one with the control scope", async () => {
  const site = await startBuildSite({ "require-token": "submit" });
  const tokenFor = async (scope) => (await site.brep("token", "create", scope, "--scope", scope)).stdout.trim();
  const tokens = [undefined, await tokenFor("submit"), await tokenFor("control")];
  await site.queue("t1", ["liba"]);
  const targets = [forceUrl("/", keyOf(await site.take())), "?ci-cancel=t1"];

  for (const target of targets) {
    const statuses = [];
    for (const token of tokens) {
      const headers = token ? { Authorization: `Bearer ${token}` } : {};
      statuses.push(
        (await site.fetch(target, { method: "POST", headers, body: new URLSearchParams({ reason: "x" }) })).status,
      );
    }
    expect(statuses).toEqual([401, 403, 200]);
  }
});

test("with build-credentials in-task, credentials reach the agent, but neither the page nor the logs", async () => {
  const site = await startBuildSite({ "build-credentials": "in-task" });
  const cases = [
    ["https://me:secret@example.org/a.git#main@1", "https://example.org/a.git#main@1"],
    ["git+http://token@example.org/a", "git+http://example.org/a"],
    ["ssh://me:secret@example.org/a.git", "ssh://example.org/a.git"],
    ["ssh://git@example.org/a.git", "ssh://git@example.org/a.git"],
  ];
  for (const [index, [url, shown]] of cases.entries()) {
    await site.queue(`t${index}`, ["liba\nbuilds: linux"], { repository: { ...REPOSITORY, url } });
    const taken = await site.take();
    await site.report(taken, "success", logged(`git ls-remote ${url}\ngit fetch ${url}`));

    expect(taken.task.repositoryUrl).toBe(url);
    expect(await logOf(site, taken)).toBe(`git ls-remote ${shown}\ngit fetch ${shown}`);
    expect((await (await site.builds()).queries.tenant(`t${index}`)).repositoryUrl).toBe(shown);
  }
});
