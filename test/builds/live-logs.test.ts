import fs from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { LiveLog } from "../../src/agent/service/live-log.js";
import { MAX_PIECE_SIZE, parseLogRequest } from "../../src/build2/protocol/live-log.js";
import { Log } from "../../src/platform/log/log.js";
import { startAgent } from "../agent/controller.js";
import { agentHome } from "../agent/local.js";
import { barePackage } from "../agent/packages.js";
import { gitServer } from "../sources/git-server.js";
import { agentKey } from "../support/agent-key.js";
import { brep } from "../support/brep.js";
import { REPOSITORY, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { outputOf } from "./live.js";

const ONE_BUILD = ["liba\nbuilds: linux"];
const textOf = ({ pieces }) => pieces.map(({ text }) => text).join("");

/** Starts `brep builds wait --follow`. `printed` is its output so far. */
function follow(...args) {
  const child = brep(["builds", "wait", "--follow", ...args]);
  onTestFinished(() => void child.kill());
  const follower = { child, printed: "" };
  child.stdout.on("data", (chunk) => {
    follower.printed += chunk;
  });
  return follower;
}

testOnBothDatabases("output sent to one server is read from another, until the build ends", async ({ config }) => {
  const site = await startBuildSite(config);
  const other = site.server;
  await site.start();
  await site.queue("t1", ONE_BUILD);
  const task = await site.take();
  const output = outputOf(site, task);
  expect(await output.read("", other)).toMatchObject({ status: 200, pieces: [], more: false });

  const first = output.piece("one\n?[1;31mtwo?[0m\n");
  for (const _ of ["sent", "sent again"]) expect((await output.send([first])).status).toBe(200);
  await output.write("", { operation: "test", step: "make.test liba/1.0.0" });

  expect(textOf(await output.read("", other))).toBe("one\ntwo\n");
  expect(await output.read("?after=2", other)).toMatchObject({
    operation: "test",
    step: "make.test liba/1.0.0",
    pieces: [],
  });
  expect(await output.read("?after=x")).toMatchObject({ status: 400, message: expect.stringContaining("after") });
  await site.report(task);
  expect(await output.read("", other)).toMatchObject({ status: 404, message: "the build is not running" });
  expect((await output.write("late\n")).status).toBe(410);
  expect(await (await site.builds()).database.selectFrom("live_logs").selectAll().execute()).toEqual([]);
});

testOnBothDatabases("a build's live output takes bounded space, and is read in bounded answers", async ({ config }) => {
  const site = await startBuildSite(config);
  await site.queue("t1", ONE_BUILD);
  const output = outputOf(site, await site.take());
  const full = `${"x".repeat(MAX_PIECE_SIZE - 1)}\n`;
  await output.write("oldest\n");
  await output.send([output.piece("kept\n", { position: 1000 })]);
  await output.send(Array.from({ length: 16 }, (_, index) => output.piece(full, { position: 1010 + index })));

  const positions = ({ pieces }) => pieces.map(({ position }) => position);
  const oldest = await output.read("?after=0");
  expect([positions(oldest), oldest.more]).toEqual([[1000, 1010, 1011, 1012, 1013, 1014, 1015, 1016], true]);
  expect(positions(await output.read())).toEqual([1018, 1019, 1020, 1021, 1022, 1023, 1024, 1025]);
  expect(await output.write(`${full}y\n`)).toMatchObject({ status: 400, text: expect.stringContaining("exceeds") });
});

test("only the task's agent can add output, and the repository's credentials are not shown", async () => {
  const agent = agentKey();
  const site = await startBuildSite({ "build-bot-agent-keys": agent.directory });
  await site.queue("t1", ONE_BUILD, { repository: { ...REPOSITORY, url: "https://me:secret@git.example.org/a.git" } });
  const task = await site.take({ fingerprint: agent.fingerprint });
  const signedBy = (key) => outputOf(site, task, Buffer.from(key.sign(task.challenge), "base64"));

  expect((await outputOf(site, task).write("forged\n")).status).toBe(403);
  expect((await signedBy(agentKey()).write("forged\n")).status).toBe(403);
  await signedBy(agent).write("fetching https://me:secret@git.example.org/a.git\n");

  expect(textOf(await signedBy(agent).read())).toBe("fetching https://git.example.org/a.git\n");
});

test("an agent whose controller does not answer drops old output, and never makes the build wait", async () => {
  const sent = [];
  let answer;
  const answered = new Promise((resolve) => {
    answer = resolve;
  });
  const send = (body) => sent.push(parseLogRequest(Buffer.from(body)).pieces) && answered;
  using live = new LiveLog({ session: "s", signature: undefined }, send, new Log(() => undefined));
  live.onOperation("update");
  live.onLine("first");
  await expect.poll(() => sent.length).toBe(1);

  for (let line = 2; line <= 5000; line++) live.onLine(`${line}`.padEnd(1023, "."));
  answer();

  await expect.poll(() => sent.flat().at(-1).text).toMatch(/^5000\.+\n$/m);
  const later = sent.slice(1).flat();
  expect(later).toHaveLength(64);
  for (const { line, text } of later) expect(Number.parseInt(text, 10)).toBe(line);
});

test.for(["URL", "database"])("--follow prints each line once, as it comes, from the %s", async (way) => {
  const site = await startBuildSite({ root: "/ci/" });
  await site.queue("t1", ["liba\nbuilds: linux", "libb\nbuilds: linux"]);
  const [a, b] = await site.takeAll();
  const follower = follow(...(way === "URL" ? [`${site.url}@t1`] : ["t1", "--config", site.config]));
  const heading = (name) => `==> ${name}/1.0.0 linux-gcc default public-0.17.0\n`;
  const output = outputOf(site, a);

  await output.write("one\n\ntwo\n");
  await expect.poll(() => follower.printed).toBe(`${heading("liba")}one\n\ntwo\n`);
  await site.report(b, "success", { "test-status": "success", "test-log": "\nnot live\n" });
  await expect.poll(() => follower.printed).toContain("==> success");
  await site.report(a, "error", { "update-status": "error", "update-log": "one\n\ntwo\nthree\n" });

  expect(await follower.child).toMatchObject({
    exitCode: 1,
    stdout:
      `${heading("liba")}one\n\ntwo\n${heading("libb")}\nnot live\n==> success\n` +
      `${heading("liba")}three\n==> error\nfailed: 1 success, 1 error\n`,
  });
});

test("--follow marks what it missed, and shows the end of a log that the agent has shortened", async () => {
  const site = await startBuildSite();
  await site.queue("t1", ONE_BUILD);
  const task = await site.take();
  const follower = follow(`${site.url}@t1`);
  await outputOf(site, task).write("late\n", { position: 70, line: 900 });
  await expect.poll(() => follower.printed).toContain("[some output is left out here]\nlate\n");

  await site.report(task, "error", { "update-status": "error", "update-log": "start\n[cut]\nerror: the cause\n" });

  expect((await follower.child).stdout).toMatch(
    /late\n\[the stored log differs.*\nstart\n\[cut\]\nerror: the cause\n==>/,
  );
});

test("a real build's output is followed before the build ends", { timeout: 200_000 }, async (context) => {
  needs(context, "bwrap", "git");
  const git = await gitServer();
  const repository = git.repository("a.git");
  repository.commit({
    ...barePackage("liba"),
    "repositories.manifest": ": 1\n",
    "packages.manifest": ": 1\nlocation: ./\n",
  });
  const site = await startBuildSite({}, { buildtab: 'linux** linux x86_64-linux-gnu "all default"\n' });
  await site.queue("t1", ["liba"], { repository: { url: `${repository.url}#main`, type: "git", name: "git:a#main" } });
  const run = 'echo "before the gate"; until [ -e "$BREP_REPOSITORY/open" ]; do sleep 0.1; done; echo "after the gate"';
  const home = agentHome({ "gate.toml": `[[step]]\nid = "gate.wait"\noperation = "update"\nrun = '${run}'\n` });
  startAgent(home, "--controller", site.url, "--allow", git.url, "--recipe", home.at("gate.toml"));

  const follower = follow(`${site.url}@t1`);
  await expect
    .poll(() => follower.printed, { timeout: 120_000 })
    .toMatch(/^# gate.wait liba\/1.0.0\n.*^before the gate$/ms);
  expect((await site.summary("t1")).counts.building).toBe(1);
  const builds = home.at("state/agent/builds");
  for (const build of fs.readdirSync(builds)) fs.writeFileSync(`${builds}/${build}/sources/open`, "");

  const { exitCode, stdout } = await follower.child;
  expect([exitCode, stdout.match(/^(before|after) the gate$/gm)]).toEqual([0, ["before the gate", "after the gate"]]);
  expect(stdout).not.toMatch(/^\[/m);
});
