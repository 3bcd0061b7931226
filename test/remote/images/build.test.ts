import { execFileSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import fs from "node:fs";
import { stringify } from "smol-toml";
import { expect, test } from "vitest";
import { tarOf } from "../../platform/archive/fixtures.js";
import { as, CALLERS } from "../../sandbox/callers.js";
import { scratchDirectory } from "../../support/scratch.js";
import { ask, finished, gather, isRunning, uniqueSeconds } from "../support.js";
import {
  BLUE,
  build,
  logOf,
  needsBuilder,
  pull,
  RED,
  sourceOf,
  startImages,
  startRegistry,
  submit,
  WITH_SHELL,
} from "./support.js";

const sha256 = (data) => `sha256:${createHash("sha256").update(data).digest("hex")}`;
const filesHolding = (text, directory) =>
  execFileSync("sh", ["-c", 'grep -rlF -D skip "$1" "$2" || :', "sh", text, directory], { encoding: "utf8" });

test("a source becomes an image that is pulled back and built on", async (context) => {
  const { remote, registry } = await startImages(context);
  const Dockerfile = `${WITH_SHELL}ARG WORD\nRUN echo "$WORD wörld" >/greeting && cat /greeting\nUSER 5\nRUN cat /proc/net/dev /etc/hosts\nCMD ["cat"]`;
  const source = await sourceOf({ Dockerfile, "package-lock.json": "{}" });
  const first = await build(remote, { source, build_args: '{"WORD":"hello, a=b"}' });
  expect(first, first.log).toMatchObject({
    status: "ready",
    image_ref: `${registry.host}/builds/${first.id}`,
    provenance: {
      source_hash: sha256(source),
      lockfile_hashes: { "package-lock.json": sha256("{}") },
      toolchain_version: expect.stringMatching(/^buildah \d+\.\d+/),
    },
  });
  expect(first.provenance.base_image_digest).toBeUndefined();
  expect(first.log).toContain("\nhello, a=b wörld\n");
  expect(first.log.match(/^ *\w+(?=: +\d+ +\d+)/gm).map((name) => name.trim())).toEqual(["lo"]);
  expect(first.log).toContain("\n127.0.0.1 localhost\n");
  const image = await pull(first.image_ref);
  expect(image).toMatchObject({ digest: first.image_digest, config: { config: { Cmd: ["cat"], User: "5" } } });
  expect(Buffer.from(image.files.greeting, "latin1").toString()).toBe("hello, a=b wörld\n");

  const dockerfile = `FROM ${first.image_ref} AS one\nRUN cat /greeting\nFROM one\nUSER 0\nRUN echo more >/more\nLABEL a=b`;
  const second = await build(remote, { dockerfile });
  expect(second, second.log).toMatchObject({
    status: "ready",
    provenance: { base_image_digest: first.image_digest },
  });
  expect(second.provenance.base_images).toEqual({ [`${first.image_ref}:latest`]: first.image_digest });
  expect((await pull(second.image_ref)).files).toMatchObject({ greeting: image.files.greeting, more: "more\n" });

  const storage = ["--root", `${scratchDirectory()}/storage`, "--storage-driver", "vfs"];
  if (process.getuid() === 0)
    execFileSync("buildah", [...storage, "pull", "-q", "--tls-verify=false", second.image_ref]);
  expect(remote.workspaces()).toEqual([]);
  expect((await remote.ask("GET", "/metrics", RED)).text).toContain(
    'hypeman_builds_total{status="ready",runtime="image"} 2',
  );
});

test("an ordinary user builds images too, and with vfs", async (context) => {
  needsBuilder(context);
  const { host } = await startRegistry();
  const settings = {
    service: { socket: { path: "socket" } },
    build: { workspace_root: "workspaces" },
    artifacts: { storage_root: "artifacts" },
    images: { storage_driver: "vfs" },
  };
  const { home, brep } = as(CALLERS[1] ?? CALLERS[0], context, { "server.toml": stringify(settings) });
  const log = gather(brep(["remote", "serve", "--config", "server.toml"], { env: { REGISTRY_URL: host } }).stderr);
  await expect.poll(log).toContain("listening on");
  const remote = { ask: (...args) => ask(`unix://${home}/socket`, ...args) };
  const built = await build(remote, { source: await sourceOf({ Dockerfile: `${WITH_SHELL}RUN echo made >/file` }) });
  expect(built.status, built.log).toBe("ready");
  expect((await pull(built.image_ref)).files.file).toBe("made\n");
  expect(fs.readdirSync(`${home}/workspaces`)).toEqual([]);
});

test("a tenant has its own cache, and cannot build on another's image", async (context) => {
  const { remote, registry } = await startImages(context);
  const source = await sourceOf({ Dockerfile: `${WITH_SHELL}RUN cat /proc/sys/kernel/random/uuid >/mark` });
  const markOf = async (tenant, cache_scope) => {
    const built = await build(remote, { source, cache_scope }, tenant);
    expect(built.status, built.log).toBe("ready");
    return { ...built, mark: (await pull(built.image_ref)).files.mark };
  };
  const red = await markOf(RED, "app");
  expect((await markOf(RED, "app")).mark).toBe(red.mark);
  expect((await markOf(BLUE, "app")).mark).not.toBe(red.mark);
  const { repositories } = await (await fetch(`http://${registry.host}/v2/_catalog`)).json();
  const caches = repositories.filter((name) => name.startsWith("cache/"));
  expect(caches.map((name) => name.replace(/\w{16}$/, ""))).toEqual(["cache/blue/app/", "cache/red/app/"]);

  const borrowed = await build(remote, { dockerfile: `FROM ${red.image_ref}` }, BLUE);
  expect(borrowed.status).toBe("failed");
  expect(borrowed.log).toContain(`this build may not pull from builds/${red.id}`);
  for (const path of [`/builds/${red.id}`, `/builds/${red.id}/logs`])
    expect((await remote.ask("GET", path, BLUE)).status).toBe(404);
});

test("secrets reach a step, but no disk, log or layer", async (context) => {
  const [sent, kept] = [randomUUID(), randomUUID()];
  const { remote, registry } = await startImages(context, {
    secrets_dir: scratchDirectory({ "red/kept": `${kept}\n` }),
  });
  const mounts = "--mount=type=secret,id=sent --mount=type=secret,id=kept";
  const step = `read a </run/secrets/sent; read b </run/secrets/kept; echo "\${#a} $a $b"; echo \${#b} >/length; sleep 2`;
  const source = await sourceOf({ Dockerfile: `${WITH_SHELL}RUN ${mounts} ${step}` });
  const fields = { source, "secret.sent": Buffer.from(sent), secrets: '[{"id":"kept"}]', cache_scope: "app" };
  const { id } = (await submit(remote, fields)).json;
  await expect.poll(gather(await remote.open("GET", `/builds/${id}/logs`, RED))).toContain("36 *** ***");
  for (const secret of [sent, kept]) expect(filesHolding(secret, remote.directory)).toBe("");

  const log = await logOf(remote, id);
  const { json } = await finished(remote, id, RED);
  const image = await pull(json.image_ref);
  expect(image.files.length).toBe("36\n");
  expect(JSON.stringify([image, json, log, remote.log(), registry.log()])).not.toMatch(new RegExp(`${sent}|${kept}`));
  expect((await submit(remote, fields, BLUE)).json.error).toBe("the server keeps no secret kept for tenant blue");
});

test("builds wait their turn, can be cancelled, and go on in order after a crash", async (context) => {
  const started = await startImages(context, {}, { queue: { max_concurrent: 1 } });
  const seconds = uniqueSeconds();
  const slow = await sourceOf({ Dockerfile: `${WITH_SHELL}RUN sleep ${seconds}` });
  const quick = { source: await sourceOf({ Dockerfile: "FROM scratch\nCOPY Dockerfile /" }, []) };
  const builds = [];
  for (const fields of [{ source: slow }, quick, { ...quick, "secret.a": "lost" }, quick]) {
    builds.push((await submit(started.remote, fields)).json);
  }
  expect(builds.slice(1).map(({ status, queue_position }) => [status, queue_position])).toEqual(
    [1, 2, 3].map((place) => ["queued", place]),
  );
  await expect.poll(() => isRunning(seconds)).toBe(true);
  await started.remote.stop("SIGKILL");
  await expect.poll(() => isRunning(seconds)).toBe(false);

  const remote = await started.remote.restart();
  await expect.poll(() => isRunning(seconds)).toBe(true);
  expect((await remote.ask("DELETE", `/builds/${builds[0].id}`, RED)).json.status).toBe("cancelled");
  expect(isRunning(seconds)).toBe(false);
  const ends = [];
  for (const { id } of builds) ends.push((await finished(remote, id, RED)).json);
  expect(ends.map(({ status }) => status)).toEqual(["cancelled", "ready", "failed", "ready"]);
  const late = [];
  for (const { id } of builds) late.push((await remote.ask("DELETE", `/builds/${id}`, RED)).status);
  expect(late).toEqual([200, 409, 409, 409]);
  expect((await remote.ask("GET", "/builds", RED)).json.reverse()).toEqual(ends);
  expect(ends[2].error).toMatch(/secrets .* only in memory/);
  expect(ends[1].completed_at <= ends[3].started_at).toBe(true);
  expect(remote.workspaces()).toEqual([]);
});

test("a failure says its cause", async (context) => {
  const { remote, registry } = await startImages(context);
  const source = await sourceOf();
  const failureOf = async (dockerfile, more = {}) => {
    const { status, error, rc } = await build(remote, { source, dockerfile, ...more });
    return `${status} ${rc} ${error}`;
  };
  expect(await failureOf(`${WITH_SHELL}RUN exit 3`)).toMatch(/^failed 3 the build failed: .*RUN exit 3/);
  expect(await failureOf(`${WITH_SHELL}RUN sleep 600`, { timeout_seconds: "1" })).toBe(
    "failed 124 the build did not finish in 1 seconds",
  );
  expect(await failureOf("FROM missing:1")).toMatch(/^failed \d+ the build failed: .*missing/);
  await registry.stop();
  expect(await failureOf("FROM scratch\nLABEL a=b")).toMatch(/^failed \d+ the push failed/);
  expect(remote.workspaces()).toEqual([]);
});

test("bad input gets a JSON error and leaves nothing", async (context) => {
  const { remote } = await startImages(context, {}, { build: { max_extracted_bytes: 1000 } });
  const source = await sourceOf({ Dockerfile: "FROM scratch" }, []);
  for (const [fields, status, error] of [
    [{ source: source.subarray(0, 40) }, 400, /source: archive is truncated/],
    [{ source: Buffer.from("text") }, 400, /source: not a tar archive/],
    [{ source: await tarOf([{ name: "../Dockerfile" }]) }, 400, /leads outside/],
    [{ source: await sourceOf({ big: "x".repeat(1001) }, []) }, 413, /more than 1000 bytes/],
    [{ source: await sourceOf({ "sub/Dockerfile": "" }, []) }, 400, /no Dockerfile/],
    [{ source: "@source.tar.gz", dockerfile: "FROM scratch" }, 400, /source must be sent as a file/],
    [{ source, cache_scope: "../blue/app" }, 400, /invalid cache_scope/],
    [{ source, timeout_seconds: "1801" }, 400, /from 1 to 1800/],
    [{ source, memory_mb: "1e3" }, 400, /invalid memory_mb/],
    [{ source, network_mode: "host" }, 400, /invalid network_mode/],
    [{ source, network_mode: "egress" }, 403, /egress is not allowed/],
    [{ source, build_args: "A=b" }, 400, /invalid build_args/],
    [{ source, secrets: '[{"id":"../blue/a"}]' }, 400, /invalid secrets/],
    [{ source, "secret.a,src=/x": "" }, 400, /invalid secret id/],
    [{ source, "secret.a": "x".repeat(40_000) }, 413, /32768 bytes/],
  ]) {
    expect(await submit(remote, fields)).toMatchObject({ status, json: { error: expect.stringMatching(error) } });
  }
  await expect.poll(() => [...remote.workspaces(), ...remote.stored()]).toEqual([]);
});
