import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { execa } from "execa";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { ARCH, queuedForm, resultOf, startQueued, submit } from "./queued-support.js";
import { finished, isRunning, uniqueSeconds } from "./support.js";

beforeEach((context) => needs(context, "bwrap"));

test("a build is polled to its files, and deleted with them", async () => {
  const { remote, gate, open } = await startQueued();
  const script = `${gate} echo out; printf '\\377' >&2; echo ko >'a é#.ko'; chmod 664 *.ko; echo mine >stdout; mkdir d; ln -s ../stdout d/l`;
  const posted = await remote.ask("POST", "/builds", { body: queuedForm(script) });
  const { location } = posted.headers;
  const id = location.slice("/builds/".length);
  expect([posted.status, posted.headers["retry-after"], id]).toEqual([
    202,
    "1",
    expect.stringMatching(/^[-\da-f]{36}$/),
  ]);

  const pending = await remote.ask("GET", location);
  expect([pending.status, pending.headers.location]).toEqual([200, location]);
  expect(pending.json).toMatchObject({ uuid: id, kver: "6.1.0", arch: ARCH, cmd_args: ["-c", script] });
  expect((await remote.ask("GET", `/results/${id}`)).status).toBe(404);

  open();
  const seeOther = await finished(remote, id);
  expect([seeOther.headers.location, seeOther.json.status]).toEqual([`/results/${id}`, "ready"]);
  const result = await resultOf(remote, id);
  expect(result).toMatchObject({ uuid: id, rc: 0, stdout: "out\n", backend: "local" });
  expect(result.files[0]).toEqual({ location: `/results/${id}/a%20%C3%A9%23.ko`, name: "a é#.ko", mode: 436, size: 3 });
  const contents = await Promise.all(result.files.map(async (file) => (await remote.ask("GET", file.location)).text));
  expect(contents).toEqual(["ko\n", "mine\n", "mine\n"]);
  expect((await remote.ask("GET", result.stderr_location)).bytes).toEqual(Buffer.from([0xff]));
  for (const name of ["log", "files/0", "..%2f..%2fserver.toml"]) {
    expect((await remote.ask("GET", `/results/${id}/${name}`)).status).toBe(404);
  }

  expect((await remote.ask("DELETE", location)).status).toBe(200);
  for (const target of [location, `/results/${id}`, result.files[0].location]) {
    expect((await remote.ask("GET", target)).status).toBe(404);
  }
  expect([...remote.stored(), ...remote.workspaces()]).toEqual([]);
});

test("takes JSON, a form with no content type, and one with files", async () => {
  const { remote } = await startQueued({ queued: { command: ["sh", "-c", 'echo {kver} "$@"; cat *.stp', "sh"] } });
  const body = JSON.stringify({ kver: "6.2", arch: ARCH, cmd_args: ["a b", "", "{kver}"] });
  const json = await remote.ask("POST", "/builds", { body, headers: { "content-type": "application/json" } });
  expect(await resultOf(remote, json.json.id)).toMatchObject({ status: "failed", rc: 1, stdout: "6.2 a b  {kver}\n" });

  const bare = await remote.ask("POST", "/builds", { body: Buffer.from(`kver=6.2&arch=${ARCH}&cmd_args=a+%7B`) });
  expect(bare.json.cmd_args).toEqual(["a {"]);

  const form = new FormData();
  form.append("files", new Blob(["probe"]), "my.stp");
  const { id } = (await remote.ask("POST", `/builds?kver=6.3&arch=${ARCH}`, { body: form })).json;
  expect(await resultOf(remote, id)).toMatchObject({ rc: 0, stdout: "6.3\nprobe", files: [] });
  expect(fs.readdirSync(`${remote.directory}/artifacts/${id}`)).toEqual(["files", "log", "stderr", "stdout"]);
});

test("refuses what it cannot build, and keeps nothing of it", async () => {
  const { remote } = await startQueued({
    queued: { environments: [{ kver: "6.*" }, { kver: "7.*", requires: ["/no/{kver}"] }] },
  });
  const withFiles = (...names) => {
    const form = new FormData();
    for (const [name, value] of queuedForm("true")) form.append(name, value);
    for (const name of names) form.append("files", new Blob(["x"]), name);
    return form;
  };
  for (const [body, error] of [
    [queuedForm("", "5.0"), `no environment for kver 5.0 and arch ${ARCH}: this server offers 6.* on`],
    [queuedForm("", "6.1", "vax"), "arch vax"],
    [queuedForm("", "7.1"), "this server lacks /no/7.1"],
    [queuedForm("", "6.$(id)"), "invalid kver"],
    [queuedForm("", "6.1/../.."), "invalid kver"],
    [queuedForm("\0"), "NUL"],
    [new URLSearchParams({ kver: "6.1" }), "arch is required"],
    [new URLSearchParams({ dockerfile: "FROM scratch" }), "this server takes only queued builds"],
    [withFiles("../escape"), "invalid file name"],
    [withFiles("a", "a"), "two files are named a"],
  ]) {
    const reply = await remote.ask("POST", "/builds", { body });
    expect([reply.status, reply.json]).toEqual([400, { error: expect.stringContaining(error) }]);
  }
  expect([...remote.stored(), ...remote.workspaces()]).toEqual([]);
});

test("a build that takes too long has rc 124", async () => {
  const { remote } = await startQueued({ queued: { timeout_sec: 1 } });
  const result = await resultOf(remote, await submit(remote, "sleep 600"));
  expect(result).toMatchObject({ rc: 124, error: "the command did not finish in 1 seconds" });
});

test("limits output, and serves no file from outside the work directory", async () => {
  const { remote } = await startQueued({ build: { max_log_bytes: 1000 } });
  const [loud, linked] = [await submit(remote, "yes"), await submit(remote, "ln -s ../../server.toml a")];
  expect(await resultOf(remote, loud)).toMatchObject({ status: "failed", stdout: "y\n".repeat(500) });
  expect(await resultOf(remote, linked)).toMatchObject({
    rc: 1,
    files: [],
    error: expect.stringContaining("leads out"),
  });
});

test("deleting a running build ends it", async () => {
  const { remote } = await startQueued();
  const seconds = uniqueSeconds();
  const id = await submit(remote, `sleep ${seconds}; :`);
  await expect.poll(() => isRunning(seconds)).toBe(true);
  expect((await remote.ask("DELETE", `/builds/${id}`)).json.status).toBe("cancelled");
  expect([isRunning(seconds), (await remote.ask("GET", `/builds/${id}`)).status]).toEqual([false, 404]);
  expect([...remote.stored(), ...remote.workspaces()]).toEqual([]);
});

/** Serves a root file system that holds this machine's shell, and counts its downloads. */
async function serveRoot() {
  const libraries = (await execa("ldd", ["/bin/sh"])).stdout.match(/\/\S+/g);
  const { stdout: archive } = await execa("tar", ["-ch", "/bin/sh", ...libraries], {
    encoding: "buffer",
    stripFinalNewline: false,
  });
  const root = { downloads: 0, sha256: createHash("sha256").update(archive).digest("hex"), url: "" };
  const server = http.createServer((_, response) => {
    root.downloads++;
    response.end(archive);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  root.url = `http://127.0.0.1:${server.address().port}/root.tar`;
  return root;
}

test("builds for one kernel share its container, an installed kernel needs none, and the oldest is collected", async () => {
  const root = await serveRoot();
  const headers = scratchDirectory({ "6.9/Makefile": "" });
  const environments = [
    {
      url: root.url,
      sha256: root.sha256,
      bootstrap: "read id </proc/sys/kernel/random/uuid; echo {kver} $id >/kernel",
    },
    { requires: [`${headers}/{kver}`, "/bin/sh", "/usr/lib/os-release"] },
  ];
  const { remote } = await startQueued({ queued: { environments, keep_environments: 1 } });
  const build = async (server, kver) => resultOf(server, await submit(server, "read line </kernel; echo $line", kver));

  const [first, second] = await Promise.all([build(remote, "6.1"), build(remote, "6.1")]);
  expect(first).toMatchObject({ backend: "container", stdout: expect.stringMatching(/^6\.1 \S{36}\n$/) });
  expect([second.stdout, root.downloads]).toEqual([first.stdout, 1]);
  expect(await resultOf(remote, await submit(remote, `ls ${headers}/6.9`, "6.9"))).toMatchObject({
    backend: "local",
    stdout: "Makefile\n",
  });

  await remote.stop();
  const again = await remote.restart();
  expect((await build(again, "6.1")).stdout).toBe(first.stdout);
  expect((await build(again, "6.2")).stdout).toMatch(/^6\.2 /);
  expect((await build(again, "6.1")).stdout).not.toBe(first.stdout);
});

test("passes over a container where there is no sandbox to run it", async () => {
  const environments = [{ url: "/root.tar", sha256: "0".repeat(64) }];
  const { remote } = await startQueued({ sandbox: { enabled: false }, queued: { environments } });
  await expect(submit(remote, "true")).rejects.toThrow("lacks a sandbox for containers");
});
