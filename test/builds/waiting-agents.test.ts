import { expect, test } from "vitest";
import { parseTaskResponse } from "../../src/build2/protocol/task.js";
import { forceUrl } from "../../src/builds/urls.js";
import { startAgent } from "../agent/controller.js";
import { agentHome } from "../agent/local.js";
import { createBuildSite, keyOf, REPOSITORY, taskRequest } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";
import { needs } from "../support/needs.js";

const DAY = 24 * 3600;

testOnBothDatabases("an agent is told of new jobs, and of what a build may do with caches", async ({ config }) => {
  const site = createBuildSite({ ...config, "shutdown-timeout": 10 });
  await site.start();
  const ask = async (headers = {}, body = taskRequest()) => {
    const reply = await site.fetch("?build-task", { method: "POST", body, headers });
    const [mark, cache, branch] = ["brep-queue", "brep-cache", "brep-branch"].map((name) => reply.headers.get(name));
    return { status: reply.status, text: await reply.text(), mark, cache, branch };
  };
  const wait = (mark, seconds) => ask({ "Brep-Queue": mark, "Brep-Wait": seconds }, "");
  const nothing = { status: 200, text: ": 1\nsession:\n" };
  const build = async (cache) => {
    const reply = await ask();
    expect(reply).toMatchObject({ status: 200, cache });
    const taken = parseTaskResponse(reply.text);
    await site.report(taken);
    return taken;
  };

  expect(await ask()).toMatchObject({ ...nothing, mark: null });
  const { mark } = await ask({ "Brep-Wait": "0" });
  expect(await wait(mark, "0.2")).toMatchObject({ ...nothing, mark });
  expect(await wait(mark, "soon")).toMatchObject({ status: 400, text: expect.stringContaining("Brep-Wait") });

  // This process queues the request, as another server of the site would.
  const waiting = Promise.all([wait(mark, "30"), wait(mark, "30")]);
  await wait(mark, "0.2");
  await site.queue("t1", ["tide"]);
  for (const reply of await waiting) {
    expect(reply).toMatchObject(nothing);
    expect(reply.mark).not.toBe(mark);
  }

  const taken = await build("write");
  await site.pass(DAY);
  await build("write");
  await site.send(`${forceUrl("/", keyOf(taken))}&reason=flaky`);
  await site.pass(600);
  await build("none");
  await site.pass(7 * DAY);
  await build("none");

  for (const [index, [fragment, branch]] of [
    ["fix/größe", "fix%2Fgr%C3%B6%C3%9Fe"],
    ["main,other", null],
    ["a".repeat(40), null],
  ].entries()) {
    const repository = { ...REPOSITORY, url: REPOSITORY.url.replace("main", fragment) };
    await site.queue(`branch${index}`, ["tide"], { repository });
    expect(await ask()).toMatchObject({ cache: "write", branch });
  }

  const latest = (await ask({ "Brep-Wait": "0" })).mark;
  const held = wait(latest, "30");
  await wait(latest, "0.2");
  expect(await site.server.stop()).toBe(0);
  expect(await held).toMatchObject({ ...nothing, mark: latest });
  expect(site.log).not.toContain("cutting the requests");
});

test("an agent that would rest for hours takes a task that another process queues, and stops at once", async (context) => {
  needs(context, "bwrap");
  const site = createBuildSite();
  await site.start();
  const machine = '[[machine]]\nname = "linux-gcc"\nrecipe = "script.toml"\n';
  const home = agentHome({ "agent.toml": `poll-seconds = 1000000\n${machine}` });
  const agent = startAgent(home, "--config", home.at("agent.toml"), "--controller", site.url);
  await agent.logs("taking tasks");

  for (const name of ["ebb", "flow"]) {
    await site.queue(name, [name]);
    await agent.logs(`[${name}/1.0.0] error after`);
    expect(agent.log).toContain("is not on the allow-list");
  }

  expect(await agent.stop()).toBe(0);
});
