import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import https from "node:https";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { execa } from "execa";
import { stringify } from "smol-toml";
import { expect, onTestFinished } from "vitest";
import yazl from "yazl";
import { MAIN, PROJECT } from "../support/brep.js";
import { scratchDirectory } from "../support/scratch.js";

export const BUILD_CLI = path.join(PROJECT, "dist/cli/build-cli.js");

const isTable = (value) => value?.constructor === Object;

function merged(base, changes) {
  const entries = Object.entries(changes).map(([key, value]) => [
    key,
    isTable(value) && isTable(base[key]) ? merged(base[key], value) : value,
  ]);
  return { ...base, ...Object.fromEntries(entries) };
}

/** Opens a request to a `unix://`, `http://` or `https://` endpoint, and resolves when the response begins. */
export async function openRequest(endpoint, method, target, { body, token, headers = {}, ca } = {}) {
  const encoded = new Response(body);
  const bytes = Buffer.from(await encoded.arrayBuffer());
  const url = new URL(endpoint);
  const request = (url.protocol === "https:" ? https : http).request({
    ...(url.protocol === "unix:" ? { socketPath: url.pathname } : { host: url.hostname, port: url.port }),
    method,
    path: target,
    headers: { ...Object.fromEntries(encoded.headers), ...(token && { authorization: `Bearer ${token}` }), ...headers },
    agent: false,
    ca,
  });
  request.on("error", () => undefined).end(bytes);
  const [response] = await once(request, "response");
  return response.on("error", () => undefined);
}

export async function ask(endpoint, method, target, options = {}) {
  const response = await openRequest(endpoint, method, target, options);
  const bytes = await buffer(response);
  const type = response.headers["content-type"] ?? "";
  const text = bytes.toString();
  return {
    status: response.statusCode,
    headers: response.headers,
    bytes,
    text,
    json: type.startsWith("application/json") ? JSON.parse(text) : undefined,
    events:
      type === "application/x-ndjson"
        ? text
            .trimEnd()
            .split("\n")
            .map((line) => JSON.parse(line))
        : undefined,
  };
}

/**
 * Starts the built `brep remote serve` on a Unix socket and a TCP port, with `settings` laid over a minimal
 * configuration. It is stopped when the test ends. Its requests go over TCP.
 */
export async function startRemote(settings = {}, { directory = scratchDirectory(), env = {} } = {}) {
  fs.chmodSync(directory, 0o755);
  const base = {
    service: { socket: { path: "socket" }, http: { enabled: true, listen_addr: "127.0.0.1:0" } },
    build: { workspace_root: "workspaces", commands: { sh: "/bin/sh" } },
    artifacts: { storage_root: "artifacts" },
  };
  const file = path.join(directory, "server.toml");
  fs.writeFileSync(file, typeof settings === "string" ? settings : stringify(merged(base, settings)));
  const child = execa(process.execPath, [MAIN, "remote", "serve", "--config", file], { reject: false, env });
  let log = "";
  child.stderr.on("data", (chunk) => {
    log += chunk;
  });
  const stop = (signal = "SIGTERM") => {
    child.kill(signal);
    return child;
  };
  onTestFinished(() => stop().then(() => undefined));
  // A server with guests first makes their boot files.
  await expect.poll(() => child.exitCode !== null || /listening on .*\n/.test(log), { timeout: 100_000 }).toBe(true);
  if (child.exitCode !== null) throw new Error((await child).stderr);

  const url = /listening on .*?(https?:\S+)/.exec(log)?.[1];
  const socket = /listening on (unix:\S+)/.exec(log)?.[1];
  return {
    directory,
    url,
    socket,
    stop,
    log: () => log,
    restart: () => startRemote(settings, { directory, env }),
    workspaces: () => fs.readdirSync(path.join(directory, "workspaces")),
    stored: () => fs.readdirSync(path.join(directory, "artifacts")),
    ask: (method, target, options = {}) => ask(url ?? socket, method, target, options),
    open: (method, target, options = {}) => openRequest(url ?? socket, method, target, options),
  };
}

/** Polls a build until it has ended, and gives the 303. */
export async function finished(remote, id, options = {}) {
  await expect.poll(async () => (await remote.ask("GET", `/builds/${id}`, options)).status).toBe(303);
  return remote.ask("GET", `/builds/${id}`, options);
}

/** A zip made by another library than the one under test. A value is content, or `{ link }`. */
export async function zipOf(entries) {
  const zip = new yazl.ZipFile();
  for (const [name, value] of Object.entries(entries)) {
    // yazl refuses hostile names, so they are put in afterwards.
    const [content, mode] = isTable(value) ? [value.link, 0o120777] : [value, 0o100644];
    zip.addBuffer(Buffer.from(content), "placeholder", { mode });
    zip.entries.at(-1).utf8FileName = Buffer.from(name);
  }
  zip.end();
  return buffer(zip.outputStream);
}

/** The body of `POST /v1/builds`. `source` is a zip, or what `zipOf` takes. */
export async function commandForm(metadata, source = { file: "" }) {
  const form = new FormData();
  form.set("metadata", typeof metadata === "string" ? metadata : JSON.stringify(metadata));
  form.set("source", new Blob([Buffer.isBuffer(source) ? source : await zipOf(source)]), "source.zip");
  return form;
}

export const shell = (script, more = {}) => ({ schema_version: "3", command: "sh", args: ["-c", script], ...more });

export async function runBuild(remote, metadata, source = undefined, options = {}) {
  const reply = await remote.ask("POST", "/v1/builds", { ...options, body: await commandForm(metadata, source) });
  const output = (type) => reply.events?.flatMap((event) => (event.type === type ? event.data : [])).join("");
  return {
    ...reply,
    id: reply.events?.[0].id,
    exit: reply.events?.at(-1),
    stdout: output("stdout"),
    stderr: output("stderr"),
  };
}

/** Gathers a stream's text as it comes; call the result to see it. */
export function gather(stream) {
  let text = "";
  stream.setEncoding("utf8").on("data", (chunk) => {
    text += chunk;
  });
  return () => text;
}

/** Whether a process, in any sandbox, has this word among its arguments. */
export function isRunning(word) {
  return fs.readdirSync("/proc").some((pid) => {
    try {
      return fs.readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0").includes(word);
    } catch {
      return false;
    }
  });
}

/** A long time for `sleep` that no other process has among its arguments. */
export const uniqueSeconds = () => `600.${Math.floor(Math.random() * 1e12)}`;
