import { execFileSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import { gunzipSync, gzipSync } from "node:zlib";
import { execa } from "execa";
import { expect, onTestFinished } from "vitest";
import { readTar } from "../../../src/platform/archive/read-tar.js";
import { tarOf } from "../../platform/archive/fixtures.js";
import { systemEntries } from "../../sandbox/root-file-system.js";
import { needs } from "../../support/needs.js";
import { scratchDirectory } from "../../support/scratch.js";
import { finished, startRemote } from "../support.js";

export const [RED, BLUE] = [{ token: "red-token" }, { token: "blue-token" }];
/** The start of a Dockerfile whose steps can run a shell. */
export const WITH_SHELL = "FROM scratch\nCOPY system /\n";

/** A real registry on loopback. With `realm`, it takes only tokens signed for `directory`'s certificate. */
export async function startRegistry(directory = scratchDirectory(), realm = undefined, tls = undefined) {
  const auth = { token: { realm, service: "registry", issuer: "brep", rootcertbundle: `${directory}/token.crt` } };
  const storage = { filesystem: { rootdirectory: `${directory}/registry` } };
  const settings = { version: "0.1", storage, http: { addr: "127.0.0.1:0", tls }, ...(realm && { auth }) };
  fs.writeFileSync(`${directory}/registry.yml`, JSON.stringify(settings));
  const child = execa("docker-registry", ["serve", `${directory}/registry.yml`], { reject: false, all: true });
  const stop = async () => {
    child.kill();
    await child;
  };
  onTestFinished(stop);
  let log = "";
  child.all.on("data", (chunk) => (log += chunk));
  await expect.poll(() => log).toMatch(/listening on 127\.0\.0\.1:\d+/);
  return { host: /listening on (127\.0\.0\.1:\d+)/.exec(log)[1], stop, log: () => log };
}

export function makeTokenKey(directory, algorithm = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"]) {
  const files = ["-keyout", "token.key", "-out", "token.crt"];
  const names = ["-subj", "/CN=brep", "-addext", "subjectAltName=IP:127.0.0.1"];
  execFileSync("openssl", ["req", "-x509", "-newkey", ...algorithm, "-nodes", ...names, ...files], {
    cwd: directory,
    stdio: "ignore",
  });
  return { key_path: `${directory}/token.key`, cert_path: `${directory}/token.crt` };
}

export function needsBuilder(context) {
  needs(context, "bwrap", "buildah", "runc", "docker-registry");
  const hasIds = () => fs.readFileSync("/etc/subuid", "utf8").includes(`${os.userInfo().username}:`);
  context.skip(process.getuid() !== 0 && !hasIds(), "needs subordinate ids");
}

/** A server with the tenants red and blue, and a registry for it unless `images` names one. */
export async function startImages(context, images = {}, settings = {}) {
  needsBuilder(context);
  const registry = images.registry ? undefined : await startRegistry();
  const auth = { required: true, tenants: { red: [RED.token], blue: [BLUE.token] } };
  const remote = await startRemote({
    service: { http: { auth } },
    images: { registry: registry?.host, ...images },
    ...settings,
  });
  return { remote, registry };
}

/** A gzipped tar of `files`, and under `system/` of these programs. */
export async function sourceOf(files = {}, programs = ["sh", "cat", "sleep"]) {
  const system = programs.length > 0 ? systemEntries(programs) : [];
  const entries = [
    ...system.map((entry) => ({ ...entry, name: `./system/${entry.name}` })),
    ...Object.entries(files).map(([name, content]) => ({ name: `./${name}`, content })),
  ];
  return gzipSync(await tarOf(entries), { level: 1 });
}

export function submit(remote, fields, as = RED) {
  const body = new FormData();
  for (const [name, value] of Object.entries(fields)) {
    if (Buffer.isBuffer(value)) body.set(name, new Blob([value]), "upload");
    else body.set(name, value);
  }
  return remote.ask("POST", "/builds", { ...as, body });
}

export async function logOf(remote, id, as = RED) {
  const { text } = await remote.ask("GET", `/builds/${id}/logs`, as);
  return (
    text
      .replace(/^event: end.*/ms, "")
      .match(/(?<=^data: ).*/gm)
      ?.join("\n") ?? ""
  );
}

/** Runs a build to its end. Gives its JSON, with its `log`. */
export async function build(remote, fields, as = RED) {
  const { status, json } = await submit(remote, fields, as);
  expect(status, json.error).toBe(202);
  const log = await logOf(remote, json.id, as);
  return { ...(await finished(remote, json.id, as)).json, log };
}

/** Pulls an image over the registry's API. Gives its configuration, and its files by name. */
export async function pull(reference, headers = {}) {
  const base = `http://${reference.replace("/", "/v2/")}`;
  const get = (path) =>
    fetch(`${base}/${path}`, { headers: { ...headers, accept: "application/vnd.oci.image.manifest.v1+json" } });
  const reply = await get("manifests/latest");
  if (!reply.ok) return { status: reply.status };
  const { config, layers } = await reply.json();
  const files = {};
  for (const { digest } of layers) {
    const layer = gunzipSync(await (await get(`blobs/${digest}`)).arrayBuffer());
    await readTar(
      ReadableStream.from([layer, Buffer.alloc(1024 + ((512 - (layer.length % 512)) % 512))]),
      async ({ name }, content) => {
        files[name] = "";
        for await (const chunk of content) files[name] += Buffer.from(chunk).toString("latin1");
      },
    );
  }
  const digest = reply.headers.get("docker-content-digest");
  return { status: 200, digest, files, config: await (await get(`blobs/${config.digest}`)).json() };
}
