import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { parseTaskResponse } from "../../src/build2/protocol/task.js";
import { createBuildSite, keyOf, resultRequest, taskRequest } from "../support/builds.js";
import { postgresUrl } from "../support/databases.js";

const numbered = (count, describe) => Array.from({ length: count }, (_, index) => describe(index));
const buildtab = numbered(10, (index) => `linux-m${index} config${index} x86_64-linux-gnu default\n`).join("");

/** Tries the servers in turn, as a proxy in front of them would. */
async function post(servers, target, body) {
  for (let attempt = 0; attempt < 20; attempt++) {
    const reply = await fetch(new URL(target, servers[attempt % servers.length].url), { method: "POST", body })
      .then(async (response) => ({ status: response.status, text: await response.text() }))
      .catch(() => sleep(20));
    if (reply?.status === 200) return reply.text;
    if (reply) throw new Error(`${target}: ${reply.status} ${reply.text}`);
  }
  throw new Error("no server answers");
}

test("two servers and 50 agents finish 5,000 builds while one server is killed", {
  timeout: 900_000,
}, async (context) => {
  const site = createBuildSite({ "database-url": await postgresUrl(context) }, { buildtab });
  const servers = await Promise.all([site.start(), site.start()]);
  const sizes = { large: 300, medium: 100, ...Object.fromEntries(numbered(10, (index) => [`small${index}`, 10])) };
  for (const [id, size] of Object.entries(sizes))
    await site.queue(
      id,
      numbered(size, (index) => `lib${index}`),
    );

  const received = [];
  async function work(index) {
    const route = index % 2 ? servers : servers.toReversed();
    const machines = numbered(5, (step) => `linux-m${(index + step) % 10}`);
    for (;;) {
      const taken = parseTaskResponse(
        await post(route, "?build-task", taskRequest({ agent: `agent${index}`, machines })),
      );
      if (!taken) return;
      if (received.push(taken.session.replace(/\d+$/, "")) === 2000) servers[0].stop("SIGKILL");
      const log = { "update-status": "success", "update-log": taken.session };
      await post(route, `@${keyOf(taken).tenant}?build-result`, resultRequest(taken, "success", log));
    }
  }
  await Promise.all(numbered(50, work));

  // The tasks that the killed server recorded and never sent come back when they time out.
  const { queries } = await site.builds();
  const { counts } = await queries.summary({});
  expect(counts).toMatchObject({ success: received.length, building: 5000 - received.length });
  await site.pass(3 * 3600);
  await Promise.all(numbered(50, work));

  expect([received.length, new Set(received).size]).toEqual([5000, 5000]);
  expect(await queries.summary({})).toMatchObject({ total: 5000, counts: { success: 5000 } });
  expect(servers.map(({ log }) => log.includes("goes to agent"))).toEqual([true, true]);
  expect(servers[0].child.signalCode).toBe("SIGKILL");
});
