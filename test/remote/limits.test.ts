import fs from "node:fs";
import net from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { Log } from "../../src/platform/log/log.js";
import { JobQueue } from "../../src/remote/queue/job-queue.js";
import { JobStore } from "../../src/remote/queue/job-store.js";
import { openBrepDatabase } from "../../src/site/database.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { resultOf, startQueued, submit } from "./queued-support.js";
import { gather, runBuild, shell, startRemote } from "./support.js";

/** Matching one of these names against the pattern takes milliseconds, and matching them all takes far longer than the limit. */
const SLOW_NAMES = `for i in $(seq 6000); do : >${"a".repeat(26)}$i; done`;
const SLOW_PATTERN = `${"*a".repeat(6)}*b`;

test("a command build's time limit covers its artifact patterns", async (context) => {
  needs(context, "bwrap");
  const remote = await startRemote();
  const artifacts = { include: Array.from({ length: 4 }, (_, index) => SLOW_PATTERN + index) };

  const { exit, events } = await runBuild(remote, shell(SLOW_NAMES, { timeout_sec: 5, artifacts }));

  expect(exit).toEqual({ type: "exit", code: 124, timed_out: true });
  expect(events.at(-2).message).toBe("the build's 5 seconds ran out while its artifacts were being collected");
});

test("a command build's time limit covers the packing, and no part of the archive stays", async (context) => {
  needs(context, "bwrap");
  const remote = await startRemote();
  const script = "for i in $(seq 40); do truncate -s 3G $i; done";

  const { id, exit } = await runBuild(remote, shell(script, { timeout_sec: 2, artifacts: { include: ["*"] } }));

  expect(exit).toEqual({ type: "exit", code: 124, timed_out: true });
  expect(fs.readdirSync(`${remote.directory}/artifacts/${id}`)).not.toContain("artifacts.zip");
});

test("a queued build's time limit covers its file patterns", async (context) => {
  needs(context, "bwrap");
  const files = Array.from({ length: 4 }, (_, index) => SLOW_PATTERN + index);
  const { remote } = await startQueued({ queued: { timeout_sec: 5, files } });

  expect(await resultOf(remote, await submit(remote, SLOW_NAMES))).toMatchObject({
    rc: 124,
    error: "the build's 5 seconds ran out while its files were being collected",
  });
});

test("a build that takes too much disk space fails, and is told why", async (context) => {
  needs(context, "bwrap");
  const build = { workspace_root: "workspaces", commands: { sh: "/bin/sh" }, max_disk_bytes: 1_000_000 };
  const { remote } = await startQueued({ build });
  const fill = "head -c 2000000 /dev/urandom >large";
  const error = "the command used more than 1000000 bytes of disk space";

  const { events } = await runBuild(remote, shell(fill));
  expect(events.slice(-2)).toMatchObject([{ message: error }, { code: 1, timed_out: false }]);
  expect(await resultOf(remote, await submit(remote, `${fill}; sleep 600`))).toMatchObject({ status: "failed", error });
  expect(remote.workspaces()).toEqual([]);
});

/** Starts an upload that stays in progress, once the server asks for its body. */
function startUpload(remote, lengthHeader) {
  const socket = net.connect(`${remote.directory}/socket`);
  onTestFinished(() => void socket.destroy());
  socket.write("POST /v1/builds HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\n");
  socket.write(`Content-Type: multipart/form-data; boundary=b\r\n${lengthHeader}\r\n\r\n`);
  return { socket, reply: gather(socket) };
}

const filePart = (bytes) =>
  `--b\r\nContent-Disposition: form-data; name="source"; filename="a"\r\n\r\n${"x".repeat(bytes)}`;

test("uploads in progress are limited in number, and a running build is not one", async (context) => {
  needs(context, "bwrap");
  const { remote, gate } = await startQueued({
    build: { workspace_root: "workspaces", commands: { sh: "/bin/sh" }, max_concurrent_uploads: 1 },
  });
  await submit(remote, gate);
  const first = startUpload(remote, "Content-Length: 1000");
  await expect.poll(first.reply).toMatch(/^HTTP\/1.1 100/);

  const refused = await runBuild(remote, shell("true"));
  expect([refused.status, refused.headers["retry-after"]]).toEqual([503, "10"]);
  expect(refused.json.error).toContain("max_concurrent_uploads is 1");

  first.socket.destroy();
  await expect.poll(async () => (await runBuild(remote, shell("true"))).exit?.code).toBe(0);
});

test("uploads in progress are limited in size, whether or not they declare it", async (context) => {
  needs(context, "bwrap");
  const remote = await startRemote({ build: { max_upload_bytes: 100_000, max_total_upload_bytes: 100_000 } });
  const first = startUpload(remote, "Content-Length: 90000");
  await expect.poll(first.reply).toMatch(/^HTTP\/1.1 100/);
  first.socket.write(filePart(80_000));
  const stored = `${remote.directory}/artifacts/${remote.stored()[0]}/upload-1`;
  await expect.poll(() => fs.statSync(stored).size).toBeGreaterThan(70_000);

  await expect.poll(startUpload(remote, "Content-Length: 50000").reply).toMatch(/^HTTP\/1.1 503.*max_total_upload/s);
  const chunked = startUpload(remote, "Transfer-Encoding: chunked");
  await expect.poll(chunked.reply).toMatch(/^HTTP\/1.1 100/);
  chunked.socket.write(`${filePart(50_000).length.toString(16)}\r\n${filePart(50_000)}\r\n`);
  await expect.poll(chunked.reply).toMatch(/HTTP\/1.1 503.*max_total_upload/s);
  chunked.socket.destroy();

  first.socket.destroy();
  await expect.poll(remote.stored).toEqual([]);
  await expect.poll(startUpload(remote, "Content-Length: 100000").reply).toMatch(/^HTTP\/1.1 100/);
});

test("a build whose uploads were deleted just before a crash is not run again without them", async () => {
  const directory = scratchDirectory();
  const database = await openBrepDatabase({ stateDirectory: directory });
  onTestFinished(() => database.destroy());
  const store = new JobStore(database, `${directory}/workspaces`, { storage_root: `${directory}/artifacts` });
  const limits = { maxConcurrent: 1, maxWaiting: 1, maxUploads: 1, maxTotalUploadBytes: 1, maxLogBytes: 1000 };
  const newQueue = () => new JobQueue(store, { ...limits, onFinished() {} }, new Log(() => undefined));
  let isReleased = false;
  // A release that never ends leaves the database as a crash at that point would.
  const release = () =>
    new Promise(() => {
      isReleased = true;
    });
  const runner = { kind: "queued", resumable: true, run: async () => ({ exitCode: 0 }), release };
  const crashing = newQueue();
  crashing.open();
  const id = crypto.randomUUID();
  await (await crashing.draft(id)).submit(runner, "team", {});
  await expect.poll(() => isReleased).toBe(true);

  const restarted = newQueue();
  await restarted.recover([runner]);

  expect(restarted.waitingCount).toBe(0);
  expect(await restarted.find("team", id)).toMatchObject({ status: "ready" });
});
