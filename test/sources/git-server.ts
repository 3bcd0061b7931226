import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { onTestFinished } from "vitest";
import { serve } from "../platform/net/serve.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";

export const GIT_ENV = {
  GIT_CONFIG_GLOBAL: "/dev/null",
  GIT_CONFIG_NOSYSTEM: "1",
  GIT_AUTHOR_NAME: "Test",
  GIT_AUTHOR_EMAIL: "test@example.org",
  GIT_COMMITTER_NAME: "Test",
  GIT_COMMITTER_EMAIL: "test@example.org",
};

/** The files of a package in `directory`. `more` is added to its manifest. */
export function packageFiles(name, version, more = "", directory = ".") {
  return {
    [`${directory}/manifest`]: `: 1\nname: ${name}\nversion: ${version}\nsummary: The ${name} package\nlicense: MIT\n${more}`,
    [`${directory}/build/bootstrap.build`]: `project = ${name}\n\nusing version\nusing config\nusing dist\n`,
    [`${directory}/buildfile`]: "./: manifest\n",
  };
}

function repositoryAt(directory, url) {
  const run = (args, env = {}) =>
    execFileSync("git", args, { cwd: directory, env: { ...process.env, ...GIT_ENV, ...env }, encoding: "utf8" }).trim();
  fs.mkdirSync(directory, { recursive: true });
  run(["init", "--quiet", "--initial-branch=main", "--template="]);
  run(["config", "core.safecrlf", "false"]);
  return {
    directory,
    url,
    git: (...args) => run(args),
    /** A value `{ symlink }` is a symbolic link, and `{ submodule }` a submodule at that commit. Returns the new commit. */
    commit(files, date = "2030-01-02T03:04:05+02:00") {
      for (const [name, content] of Object.entries(files)) {
        const file = path.join(directory, name);
        if (content.submodule) {
          fs.mkdirSync(file, { recursive: true });
          run(["update-index", "--add", "--cacheinfo", `160000,${content.submodule},${name}`]);
        } else if (content.symlink) {
          fs.mkdirSync(path.dirname(file), { recursive: true });
          fs.rmSync(file, { force: true });
          fs.symlinkSync(content.symlink, file);
        } else writeFiles(directory, { [name]: content });
      }
      run(["add", "--all"]);
      run(["commit", "--quiet", "--allow-empty", "--message=Change"], { GIT_COMMITTER_DATE: date });
      return run(["rev-parse", "HEAD"]);
    },
  };
}

function runBackend(root, request, response, protocol) {
  const url = new URL(request.url, "http://localhost");
  const env = {
    ...GIT_ENV,
    PATH: process.env.PATH,
    GIT_PROJECT_ROOT: root,
    GIT_HTTP_EXPORT_ALL: "1",
    GIT_PROTOCOL: protocol ?? "",
    PATH_INFO: url.pathname,
    QUERY_STRING: url.search.slice(1),
    REQUEST_METHOD: request.method,
    CONTENT_TYPE: request.headers["content-type"] ?? "",
    HTTP_CONTENT_ENCODING: request.headers["content-encoding"] ?? "",
  };
  const backend = spawn("git", ["http-backend"], { env, stdio: ["pipe", "pipe", "ignore"] });
  request.pipe(backend.stdin.on("error", () => {}));
  backend.stdout.toArray().then((chunks) => {
    const output = Buffer.concat(chunks);
    const end = output.indexOf("\r\n\r\n");
    const lines = output.toString("latin1", 0, end).split("\r\n");
    const { Status = "200", ...headers } = Object.fromEntries(lines.map((line) => line.split(": ")));
    response.writeHead(Number.parseInt(Status, 10), headers).end(output.subarray(end + 4));
  });
}

/** Serves the files under `root` as they are. */
export function sendStatic(root, request, response) {
  const file = path.join(root, decodeURIComponent(request.url.split("?")[0]));
  fs.readFile(file, (error, content) => response.writeHead(error ? 404 : 200).end(content));
}

/**
 * Git repositories over HTTP on loopback, until the test ends. `protocol` is `smart`, `old` (version 0, which gives only
 * the commits that references point to) or `dumb`. `intercept` may answer a request itself, and then returns true.
 */
export async function gitServer({ protocol = "smart", intercept = (_request, _response) => false } = {}) {
  const root = scratchDirectory();
  const server = await serve((request, response) => {
    if (intercept(request, response)) return;
    if (protocol !== "dumb")
      return runBackend(root, request, response, protocol === "old" ? "" : request.headers["git-protocol"]);
    request.url = request.url.replace(".git/", ".git/.git/");
    sendStatic(root, request, response);
  });
  return { ...server, root, repository: (name) => repositoryAt(path.join(root, name), `${server.url}/${name}`) };
}

/** The repositories under `root` over git's own protocol. Resolves to the port. */
export async function gitDaemon(root) {
  const children = [];
  const server = net.createServer({ pauseOnConnect: true }, (socket) => {
    const args = ["daemon", "--inetd", "--export-all", "--log-destination=none", `--base-path=${root}`];
    children.push(spawn("git", args, { stdio: [socket, socket, "ignore"] }).on("exit", () => socket.destroy()));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const child of children) child.kill();
    server.close();
  });
  return server.address().port;
}
