import fs from "node:fs";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { beforeEach, expect, test } from "vitest";
import { logEvents } from "../../src/remote/http/log-events.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { queuedForm, resultOf, startQueued, submit } from "./queued-support.js";
import { gather } from "./support.js";

beforeEach((context) => needs(context, "bwrap"));

const states = async (remote) =>
  (await remote.ask("GET", "/builds")).json.map((build) => build.queue_position ?? build.status).reverse();

test("keeps to its limits, tells positions, and counts", async () => {
  const { remote, gate, open } = await startQueued({ queue: { max_concurrent: 2, max_waiting: 2 } });
  const ids = [];
  for (const script of ["true", "false", "true", "true"]) ids.push(await submit(remote, `${gate} ${script}`));
  await expect.poll(() => states(remote)).toEqual(["building", "building", 1, 2]);
  const refused = await remote.ask("POST", "/builds", { body: queuedForm("true") });
  expect([refused.status, refused.headers["retry-after"], refused.json.error]).toEqual([
    503,
    "10",
    expect.stringContaining("queue is full"),
  ]);
  expect((await remote.ask("GET", "/metrics")).text).toMatch(
    /^hypeman_build_queue_length 2$.*^hypeman_builds_active 2$/ms,
  );

  await remote.ask("DELETE", `/builds/${ids[2]}`);
  expect(await states(remote)).toEqual(["building", "building", 1]);
  open();
  await expect.poll(() => states(remote)).toEqual(["ready", "failed", "ready"]);
  await expect
    .poll(async () => (await remote.ask("GET", "/metrics")).text.split("\n"))
    .toEqual(
      expect.arrayContaining([
        'hypeman_builds_total{status="ready",runtime="queued"} 2',
        'hypeman_builds_total{status="cancelled",runtime="queued"} 1',
        'hypeman_build_duration_seconds_count{status="failed",runtime="queued"} 1',
        "hypeman_builds_active 0",
      ]),
    );
  expect((await remote.ask("GET", `/builds?before=${ids[3]}`)).json.map(({ id }) => id)).toEqual([ids[1], ids[0]]);
});

test.for(["SIGTERM", "SIGKILL"])("after %s, unfinished builds run in their order", async (signal) => {
  const { remote, gate, open } = await startQueued({ queue: { max_concurrent: 1 } });
  const ids = [];
  for (let count = 0; count < 4; count++) ids.push(await submit(remote, `ls; touch litter; ${gate} date +%s%N`));
  await expect.poll(() => fs.existsSync(`${remote.directory}/workspaces/${ids[0]}/litter`)).toBe(true);
  await remote.stop(signal);
  writeFiles(remote.directory, { [`artifacts/bld_${"0".repeat(32)}/upload-1`]: "", "workspaces/not-ours": "" });

  const again = await remote.restart();
  await expect.poll(() => states(again)).toEqual(["building", 1, 2, 3]);
  open();
  const times = [];
  for (const id of ids) times.push((await resultOf(again, id)).stdout);
  expect(times.join("")).toMatch(/^(\d+\n){4}$/);
  expect(times).toEqual(times.toSorted());
  expect([again.workspaces(), again.stored()]).toEqual([["not-ours"], ids.toSorted()]);
});

test("a build that was running at three crashes is given up", async () => {
  let { remote, gate } = await startQueued();
  const id = await submit(remote, `echo run; ${gate}`);
  for (let crash = 1; crash <= 3; crash++) {
    await expect
      .poll(() => fs.readFileSync(`${remote.directory}/artifacts/${id}/log`, "utf8"))
      .toBe("run\n".repeat(crash));
    await remote.stop("SIGKILL");
    remote = await remote.restart();
  }
  expect(await resultOf(remote, id)).toMatchObject({
    status: "failed",
    error: expect.stringContaining("server stopped"),
  });
});

test("the log is followed as events, and resumes after a reconnect", async () => {
  const { remote, gate, open } = await startQueued();
  const id = await submit(remote, `echo é; echo two; ${gate} printf 'a\\revent: forged\\r\\nlast'`);
  const logs = (lastEvent) => remote.open("GET", `/builds/${id}/logs`, { headers: { "last-event-id": lastEvent } });
  const first = await logs("");
  expect(first.headers["content-type"]).toMatch(/^text\/event-stream/);
  await expect.poll(gather(first)).toBe("id: 3\ndata: é\n\nid: 7\ndata: two\n\n");
  first.destroy();

  const resumed = await logs("3");
  open();
  const events = (await text(resumed)).split("\n\n");
  expect(events.slice(0, 3)).toEqual([
    "id: 7\ndata: two",
    "id: 24\ndata: a\ndata: event: forged",
    "id: 28\ndata: last",
  ]);
  expect(events[3]).toMatch(/^event: end\nid: end\ndata: {.*"status":"ready"/);
  expect(await text(await logs("28"))).toBe(`${events[3]}\n\n`);
  expect([(await logs("end")).statusCode, (await logs("-1")).statusCode]).toEqual([204, 400]);
});

test("an endless line is sent in pieces of whole characters", async () => {
  const bytes = Buffer.from("€".repeat(100_000));
  const chunks = Array.from({ length: 30 }, (_, index) => bytes.subarray(index * 10_000, (index + 1) * 10_000));
  const pieces = (await text(Readable.from(logEvents(Readable.from(chunks), 0)))).match(/(?<=^data: ).*/gm);
  expect([pieces.length, pieces.join("")]).toEqual([5, bytes.toString()]);
});
