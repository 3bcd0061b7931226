import fs from "node:fs";
import { expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { ARCH, resultOf } from "./queued-support.js";
import { startRemote, zipOf } from "./support.js";

/** Stands for the server's `stap`. It takes the sysroot option first, and then runs the client's script. */
async function start(context) {
  needs(context, "bwrap");
  const stap = '#!/bin/sh\necho "$@"; for last do :; done; . "./$last"';
  const program = `${scratchDirectory({ stap })}/stap`;
  fs.chmodSync(program, 0o755);
  return startRemote({ queued: { command: [program, "-r", "{kver}"], environments: [{ kver: "6.*" }] } });
}

/** Posts the form that `stap --use-http-server` sends, with its parts in the same order. */
async function post(remote, fields, archive = undefined) {
  const body = new FormData();
  if (archive) {
    body.append("client.zip", new Blob([Buffer.isBuffer(archive) ? archive : await zipOf(archive)]), "client.zip");
    body.append("files", "/tmp/stapAbCdEf/client.zip");
  }
  const rest = { version: "5.4", distro_name: "Debian", file_info: [{ file_name: "kernel" }], env_vars: { LANG: "C" } };
  body.append("command_environment", JSON.stringify({ kver: "6.1.0", arch: ARCH, ...rest, ...fields }));
  return remote.ask("POST", "/builds", { body });
}

test("stap's request is unpacked, and its result has what stap reads", async (context) => {
  const remote = await start(context);
  expect((await remote.ask("GET", "/")).json).toEqual({ version: "5.4", arch: ARCH });

  const files = { "script/home/a.stp": "cat tapset/lib/b.stp >a.ko", "tapset/lib/b.stp": "module" };
  const accepted = await post(remote, { cmd_args: "script/home/a.stp" }, files);
  expect(accepted.headers).toMatchObject({ location: `/builds/${accepted.json.id}`, "retry-after": "1" });
  const result = await resultOf(remote, accepted.json.id);
  expect(result).toMatchObject({ version: "5.4", rc: 0, stdout: "-r 6.1.0 script/home/a.stp\n" });
  expect(result.files).toMatchObject([{ name: "a.ko", size: 6 }]);
});

test("the programs that stap sends become the sysroot, and a long script is not sent back", async (context) => {
  const remote = await start(context);
  const long = `-e${"x".repeat(20_000)}`;
  const { json, bytes } = await post(remote, { cmd_args: ["-r6.1.0", long, "a"] }, { a: "", "files/usr/bin/app": "" });
  expect(bytes.length).toBeLessThan(1000);
  expect((await resultOf(remote, json.id)).stdout).toBe(`--sysroot=/work/files -r 6.1.0 ${long} a\n`);
});

test("a bad request of that form is explained", async (context) => {
  const remote = await start(context);
  expect((await post(remote, { cmd_args: 1 })).json.error).toMatch(/^invalid command_environment: expected a JSON/);
  expect((await post(remote, { kver: "6.1;id" })).json.error).toMatch(/^invalid kver/);
  for (const [archive, error] of [
    [Buffer.from("text"), /not a zip archive/],
    [{ "../a": "" }, /"\.\.\/a"/],
  ]) {
    const { json } = await post(remote, {}, archive);
    expect(await resultOf(remote, json.id)).toMatchObject({ rc: 1, error: expect.stringMatching(error) });
  }
});
