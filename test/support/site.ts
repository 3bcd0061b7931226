import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { onTestFailed, onTestFinished } from "vitest";
import { parseManifest } from "../../src/manifest/parse.js";
import { brep, MAIN } from "./brep.js";
import { scratchDirectory, writeFiles } from "./scratch.js";

/** Options that turn on each request, with directories inside the site. */
export const SUBMIT = { "submit-data": "submit-data", "submit-temp": "submit-temp" };
export const CI = { "ci-data": "ci-data" };
export const UPLOAD = { "upload-data": "bindist=upload-data" };

/** An array repeats its option, and `undefined` leaves it out. */
export function configText(options) {
  const lines = Object.entries(options).flatMap(([name, value]) =>
    [value ?? []].flat().map((each) => `${name} ${each}\n`),
  );
  return lines.join("");
}

/** A form from an object or from pairs. A `File` becomes an upload. */
export function formOf(fields) {
  const form = new FormData();
  for (const [name, value] of Array.isArray(fields) ? fields : Object.entries(fields)) {
    if (value !== undefined) form.append(name, value);
  }
  return form;
}

/** One running `brep serve`. `wrapper` is a command that ends by becoming it. */
async function startServer(site, { wrapper = [], env = {}, port = 0 } = {}) {
  const [program, ...args] = [...wrapper, process.execPath, MAIN, "serve", "--config", site.config];
  const child = spawn(program, [...args, "--listen", `127.0.0.1:${port}`], {
    env: { ...site.env, ...env },
    stdio: ["ignore", "ignore", "pipe"],
  });
  const exit = once(child, "exit").then(([code, signal]) => code ?? signal);
  const server = {
    child,
    log: "",
    url: "",
    port: 0,
    /** Resolves to the exit code, or the signal's name. */
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return exit;
    },
  };
  site.servers.push(server);
  await new Promise((resolve, reject) => {
    child.stderr.setEncoding("utf8").on("data", (text) => {
      server.log += text;
      server.url ||= /listening on (https?:[^\s"]+)/.exec(server.log)?.[1] ?? "";
      if (server.url) resolve(undefined);
    });
    child.on("close", () => reject(new Error(`the server did not start:\n${server.log}`)));
  });
  server.port = Number(new URL(server.url).port);
  return server;
}

/** A configuration in a scratch directory, with no server yet. `bin/` among its files comes first on PATH. */
export function createSite(options = {}, files = {}) {
  const directory = scratchDirectory();
  const withDirectory = (text) => (typeof text === "string" ? text.replaceAll("$SITE", directory) : text);
  const all = { "brep.conf": configText({ "state-dir": "state", ...options }), ...files };
  writeFiles(directory, Object.fromEntries(Object.entries(all).map(([name, text]) => [name, withDirectory(text)])));

  const site = {
    directory,
    config: path.join(directory, "brep.conf"),
    env: { ...process.env, PATH: `${path.join(directory, "bin")}:${process.env.PATH}` },
    servers: [],
    /** The server that was started last. */
    get server() {
      return site.servers.at(-1);
    },
    /** Its root, with a final slash. */
    get url() {
      return site.server.url;
    },
    get log() {
      return site.servers.map(({ log }) => log).join("");
    },
    start: (how = undefined) => startServer(site, how),
    /** Runs a command on this configuration. */
    brep: (...args) => brep([...args, "--config", site.config], { env: site.env }),
    path: (...names) => path.join(directory, ...names),
    read: (...names) => fs.readFileSync(site.path(...names), "utf8"),
    manifest: (...names) => parseManifest(site.read(...names)),
    /** Without hidden entries. */
    list: (...names) =>
      fs
        .readdirSync(site.path(...names))
        .filter((name) => !name.startsWith("."))
        .sort(),
    /** `target` is relative to the root, such as `?submit`. */
    fetch: (target, init = {}) => fetch(new URL(target, site.url), init),
    /** Posts a form, and resolves to the reply with its result's values. */
    async post(target, fields, headers = {}) {
      const reply = await site.fetch(target, { method: "POST", body: formOf(fields), headers });
      const text = await reply.text();
      const isManifest = reply.headers.get("content-type")?.startsWith("text/manifest");
      return {
        ...(isManifest && Object.fromEntries(parseManifest(text))),
        status: reply.status,
        headers: reply.headers,
        text,
      };
    },
  };
  onTestFailed(() => console.error(site.log.slice(-4000)));
  onTestFinished(async () => {
    const force = setTimeout(() => Promise.all(site.servers.map((server) => server.stop("SIGKILL"))), 5000);
    await Promise.all(site.servers.map((server) => server.stop()));
    clearTimeout(force);
  });
  return site;
}

/** The real, built server on a free port. `$SITE` in options and files stands for its directory. */
export async function startSite(options = {}, files = {}) {
  const site = createSite(options, files);
  await site.start();
  return site;
}
