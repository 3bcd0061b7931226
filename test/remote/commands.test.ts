import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { text } from "node:stream/consumers";
import { execa } from "execa";
import { beforeEach, expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import {
  commandForm,
  finished,
  gather,
  isRunning,
  runBuild,
  shell,
  startRemote,
  uniqueSeconds,
  zipOf,
} from "./support.js";

beforeEach((context) => needs(context, "bwrap"));

const OUT = { artifacts: { include: ["out/**"], exclude: ["**/*.tmp"] } };

test("streams a build's events and serves its artifacts to unzip", async (context) => {
  needs(context, "unzip");
  const remote = await startRemote();
  const script =
    "cat input; echo warning >/dev/stderr; mkdir ../out; cd ../out; echo a >a; echo b >b.tmp; seq 99999 >big";
  const build = await runBuild(remote, shell(script, { ...OUT, cwd: "sub", request_id: "r1" }), {
    "sub/input": "hello\n",
  });

  expect(build.events[0]).toEqual({ type: "build", id: expect.stringMatching(/^bld_\w{32}$/), status: "started" });
  expect([build.stdout, build.stderr]).toEqual(["hello\n", "warning\n"]);
  const archive = await remote.ask("GET", `/v1/builds/${build.id}/artifacts.zip`);
  const artifacts = { path: `/v1/builds/${build.id}/artifacts.zip`, size: archive.bytes.length };
  expect(build.exit).toEqual({ type: "exit", code: 0, timed_out: false, artifacts });
  expect(remote.workspaces()).toEqual([]);

  const cwd = scratchDirectory({ "a.zip": archive.bytes });
  await execa("unzip", ["a.zip"], { cwd });
  expect(fs.readdirSync(`${cwd}/out`)).toEqual(["a", "big"]);
  expect(fs.readFileSync(`${cwd}/out/big`, "utf8")).toMatch(/^1\n2\n.*\n99999\n$/s);
  expect((await finished(remote, build.id)).json).toMatchObject({ status: "ready", command: "sh", request_id: "r1" });
});

test("a failed build has its exit code and no artifacts, and one that makes none succeeds", async () => {
  const remote = await startRemote();
  const failed = await runBuild(remote, shell("mkdir out; touch out/a; chmod 0 out .; exit 3", OUT));
  expect(failed.exit).toEqual({ type: "exit", code: 3, timed_out: false });
  expect((await remote.ask("GET", `/v1/builds/${failed.id}/artifacts.zip`)).status).toBe(404);
  expect((await runBuild(remote, shell("true", OUT))).exit).toEqual({ type: "exit", code: 0, timed_out: false });
  expect(remote.workspaces()).toEqual([]);
});

test("keeps characters that are split between writes, and with merge_output the order of both streams", async () => {
  const remote = await startRemote();
  const split = await runBuild(
    remote,
    shell("printf '\\360\\237'; sleep 0.2; printf 'é' >&2; printf '\\230\\200\\303'"),
  );
  expect([split.stdout, split.stderr]).toEqual(["😀\uFFFD", "é"]);
  const merged = await runBuild(
    remote,
    shell("for i in $(seq 500); do echo $i; echo $i! >&2; done", { merge_output: true }),
  );
  expect(merged.stdout).toBe(Array.from({ length: 500 }, (_, i) => `${i + 1}\n${i + 1}!\n`).join(""));
});

test("refuses bad requests with their cause, and keeps nothing of them", async () => {
  const limits = { max_upload_bytes: 10_000, max_extracted_bytes: 50_000, max_extracted_files: 5 };
  const remote = await startRemote({ build: { ...limits, commands: { make: "/bin/true" } } });
  const outside = scratchDirectory();
  const good = await zipOf({ file: "x".repeat(100) });
  const corrupt = Buffer.from(good);
  corrupt[good.indexOf("PK\x01\x02") + 16] ^= 1;
  const ok = shell("true");
  const cases = [
    ["{", good, 400, /metadata is not JSON/],
    ["[]", good, 400, /invalid metadata: expected object/],
    [{ ...ok, schema_version: "2", args: 1 }, good, 400, /unsupported schema_version "2"/],
    [{ args: [] }, good, 400, /command: is required/],
    [{ command: "rm" }, good, 400, /command rm is not allowed/],
    [{ command: "constructor" }, good, 400, /command constructor is not allowed/],
    [{ ...ok, args: ["a\0"] }, good, 400, /args\[0\]: must not contain a NUL/],
    [{ ...ok, env: { LD_PRELOAD: "x" } }, good, 400, /env LD_PRELOAD is not allowed/],
    [{ ...ok, timeout_sec: 0 }, good, 400, /timeout_sec/],
    [{ ...ok, cwd: "a/../.." }, good, 400, /cwd: .* must be relative/],
    [{ ...ok, cwd: "/" }, good, 400, /cwd: .* must be relative/],
    [{ ...ok, cwd: "file" }, good, 400, /cwd file is not a directory/],
    [{ ...ok, artifacts: { include: ["../*"] } }, good, 400, /artifacts.include\[0\]/],
    [{ ...ok, artifacts: { exclude: ["/etc"] } }, good, 400, /artifacts.exclude\[0\]/],
    [{ command: "make", args: ["-kC.."] }, good, 400, /make -C \.\.: the path must/],
    [ok, Buffer.from("not a zip"), 400, /source: not a zip/],
    [ok, good.subarray(0, -10), 400, /truncated/],
    [ok, corrupt, 400, /CRC/],
    [ok, { "../escape": "" }, 400, /leads outside/],
    [ok, { [`${outside}/escape`]: "" }, 400, /absolute path/],
    [ok, { link: { link: outside }, "link/escape": "" }, 400, /link/],
    [ok, { link: { link: "../.." } }, 400, /outside the archive/],
    [ok, { big: randomBytes(10_001) }, 413, /max_upload_bytes/],
    [ok, { huge: randomBytes(5_000_000) }, 413, /max_upload_bytes/],
    [ok, { bomb: Buffer.alloc(50_001) }, 413, /more than 50000 bytes/],
    [ok, { a: "", b: "", c: "", d: "", e: "", f: "" }, 413, /more than 5 entries/],
  ];
  for (const [metadata, source, status, error] of cases) {
    const reply = await runBuild(remote, metadata, source);
    expect([reply.status, reply.json]).toEqual([status, { error: expect.stringMatching(error) }]);
    expect([...remote.workspaces(), ...remote.stored(), ...fs.readdirSync(outside)]).toEqual([]);
  }
  for (const missing of ["metadata", "source"]) {
    const body = await commandForm(ok);
    body.delete(missing);
    expect((await remote.ask("POST", "/v1/builds", { body })).json.error).toContain(`named ${missing}`);
  }
});

test("takes metadata as a file part, and null for an absent value", async () => {
  const remote = await startRemote();
  const body = await commandForm({});
  const metadata = { ...shell("echo é"), schema_version: null, cwd: null, env: null, timeout_sec: null, later: 1 };
  body.set("metadata", new Blob([JSON.stringify(metadata)], { type: "application/json" }), "metadata.json");
  expect((await remote.ask("POST", "/v1/builds", { body })).events[1]).toEqual({ type: "stdout", data: "é\n" });
});

test("a build gets the allowed variables only, the client's before the server's", async () => {
  const env = { CC: "server-cc", CXX: "server-cxx", SECRET: "hidden" };
  const remote = await startRemote({ build: { environment: { allow: ["CC", "CXX"] } } }, { env });
  const build = await runBuild(remote, shell('echo "$CC/$CXX/$SECRET"', { env: { CC: "client cc" } }));
  expect(build.stdout).toBe("client cc/server-cxx/\n");
});

async function checkTimeout(enabled) {
  const remote = await startRemote({ sandbox: { enabled }, build: { timeouts: { max_sec: 3 } } });
  const seconds = uniqueSeconds();
  const script = `(trap '' TERM; sleep ${seconds}) & trap 'echo term; sleep 1; echo alive' TERM; wait; wait`;
  const build = await runBuild(remote, shell(script, { timeout_sec: 1000 }));
  expect([build.stdout, build.exit]).toEqual(["term\nalive\n", { type: "exit", code: 124, timed_out: true }]);
  expect((await finished(remote, build.id)).json.duration_ms).toBeGreaterThanOrEqual(7900);
  await expect.poll(() => isRunning(seconds)).toBe(false);
  expect(remote.workspaces()).toEqual([]);
}

test("a timeout sends SIGTERM, then SIGKILL, and exits 124, with and without the sandbox", async () => {
  await Promise.all([true, false].map(checkTimeout));
});

test("a slow reader holds the build back and loses nothing, though the stored log is cut", async () => {
  const remote = await startRemote({ build: { max_log_bytes: 1000 } });
  const script = "yes 0123456789abcde | head -c 64000000; touch done";
  const response = await remote.open("POST", "/v1/builds", { body: await commandForm(shell(script)) });
  const [id] = remote.workspaces();
  expect((await runBuild(remote, shell("sleep 1"))).exit.code).toBe(0);
  expect(fs.readdirSync(`${remote.directory}/workspaces/${id}`)).toEqual(["file"]);

  const events = (await text(response))
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
  expect(events.reduce((sum, { data = "" }) => sum + data.length, 0)).toBe(64_000_000);
  expect((await remote.ask("GET", `/results/${id}/stdout`)).text).toMatch(/^.{1000}\nbrep: the log is cut here.*\n$/s);
});

test("a client that stops reading loses its place at the timeout", async () => {
  const remote = await startRemote({ queue: { max_concurrent: 1 } });
  const stalled = await remote.open("POST", "/v1/builds", {
    body: await commandForm(shell("yes", { timeout_sec: 1 })),
  });
  const next = await runBuild(remote, shell("true"));
  expect(next.events.map((event) => event.status ?? event.code)).toEqual(["queued", "started", 0]);
  expect(next.events[0].queue_position).toBe(1);
  stalled.destroy();
});

test("a client that leaves cancels its build, running or waiting, and so does DELETE", async () => {
  const remote = await startRemote({ queue: { max_concurrent: 1 } });
  const seconds = uniqueSeconds();
  const start = async () => remote.open("POST", "/v1/builds", { body: await commandForm(shell(`sleep ${seconds}`)) });
  const [running, waiting] = [await start(), await start()];
  const statuses = async () => (await remote.ask("GET", "/builds")).json.map(({ status }) => status);
  await expect.poll(() => isRunning(seconds)).toBe(true);
  waiting.destroy();
  await expect.poll(statuses).toEqual(["cancelled", "building"]);
  running.destroy();
  await expect.poll(statuses).toEqual(["cancelled", "cancelled"]);
  expect([isRunning(seconds), remote.workspaces()]).toEqual([false, []]);

  const events = gather(await start());
  await remote.ask("DELETE", `/builds/${remote.workspaces()[0]}`);
  await expect.poll(events).toMatch(/"exit","code":130/);
  expect([await statuses(), isRunning(seconds)]).toEqual([["cancelled", "cancelled"], false]);
});

test.for(["SIGTERM", "SIGKILL"])("a build does not outlive a server that gets %s", async (signal) => {
  const remote = await startRemote();
  const seconds = uniqueSeconds();
  const events = gather(
    await remote.open("POST", "/v1/builds", { body: await commandForm(shell(`sleep ${seconds}`)) }),
  );
  await expect.poll(() => isRunning(seconds)).toBe(true);
  const { exitCode } = await remote.stop(signal);
  await expect.poll(() => isRunning(seconds)).toBe(false);
  if (signal === "SIGTERM") {
    expect(exitCode).toBe(0);
    await expect.poll(events).toMatch(/the server stopped.*\n.*"exit","code":1/);
  }
  const again = await remote.restart();
  expect((await again.ask("GET", "/builds")).json).toMatchObject([
    { status: "failed", error: expect.stringContaining("server stopped") },
  ]);
  expect(again.workspaces()).toEqual([]);
});

test("artifacts that lead outside, or exceed the cap, fail the build", async () => {
  const remote = await startRemote({ artifacts: { max_bytes: 10_000 } });
  const outside = scratchDirectory({ secret: "" });
  for (const [script, message] of [
    [`mkdir out; ln -s ${outside}/secret out/a`, "out/a is a link that leads out of the project"],
    [`ln -s ${outside} out`, "out is a link that leads out of the project"],
    ["mkdir out; ln -s ../../../server.toml out/a", "out/a is a link that leads out of the project"],
    ["mkdir out; head -c 20000 /dev/urandom >out/a", "they exceed artifacts.max_bytes"],
  ]) {
    const build = await runBuild(remote, shell(script, OUT));
    expect(build.events.slice(1)).toEqual([
      { type: "error", code: "failed", message: expect.stringContaining(message) },
      { type: "exit", code: 1, timed_out: false },
    ]);
    expect(fs.readdirSync(`${remote.directory}/artifacts/${build.id}`)).toEqual(["log"]);
  }
});

test("builds expire by age", async () => {
  const remote = await startRemote({ artifacts: { ttl_sec: 1, gc_interval_sec: 1 } });
  const build = await runBuild(remote, shell("mkdir out; touch out/a", OUT));
  await expect.poll(remote.stored).toEqual([]);
  expect((await remote.ask("GET", build.exit.artifacts.path)).json.error).toMatch(/expired/);
});

test("the oldest builds make way when the store is over its cap", async () => {
  const remote = await startRemote({ artifacts: { max_bytes: 25_000, gc_interval_sec: 1 } });
  const make = async () => (await runBuild(remote, shell("mkdir out; head -c 10000 /dev/urandom >out/a", OUT))).id;
  const ids = [await make(), await make(), await make()];
  await expect.poll(remote.stored).toEqual(ids.slice(1).sort());
});

test("the sandbox's limits apply", async () => {
  const remote = await startRemote({ sandbox: { max_temporary_bytes: 8192, max_processes: 50 } });
  const build = await runBuild(remote, shell("grep processes /proc/self/limits; head -c 9000 /dev/zero >/tmp/a"));
  expect([build.stdout, build.stderr]).toEqual([expect.stringMatching(/ 50 /), expect.stringMatching(/No space/)]);
});

test("runs as the named user and group", async (context) => {
  context.skip(process.getuid() !== 0, "needs root");
  for (const enabled of [true, false]) {
    const remote = await startRemote({ sandbox: { enabled }, build: { run_as_user: "daemon", run_as_group: "bin" } });
    const body = await commandForm(shell("touch made; echo $USER $(id -un); sleep 600"));
    await expect.poll(gather(await remote.open("POST", "/v1/builds", { body }))).toContain('"data":"daemon daemon\\n"');
    const made = `${remote.directory}/workspaces/${remote.workspaces()[0]}/made`;
    expect((await execa("stat", ["-c", "%U:%G", made])).stdout).toBe("daemon:bin");
  }
});

test("a build sees its program and the listed directories, and nothing of the server", async () => {
  const tools = scratchDirectory({
    "bin/build": "#!/bin/sh\nfor f; do test -e $f && echo $f; done\n",
    "sdk/lib.a": "",
  });
  const remote = await startRemote({
    build: { commands: { build: `${tools}/bin/build` } },
    sandbox: { read_only: [`${tools}/sdk`] },
  });
  const hidden = ["server.toml", "socket", "workspaces", "artifacts", "artifacts-state"].map(
    (name) => `${remote.directory}/${name}`,
  );
  expect(hidden.filter((file) => fs.existsSync(file))).toEqual(hidden);
  expect((await runBuild(remote, { command: "build", args: [...hidden, `${tools}/sdk/lib.a`] })).stdout).toBe(
    `${tools}/sdk/lib.a\n`,
  );
});
