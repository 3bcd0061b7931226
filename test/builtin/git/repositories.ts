import { execFileSync, spawn } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { serve } from "../../platform/net/serve.js";
import { writeFiles } from "../../support/scratch.js";

export const GIT_ENV = {
  ...process.env,
  GIT_CONFIG_GLOBAL: "/dev/null",
  GIT_AUTHOR_NAME: "Moderator",
  GIT_AUTHOR_EMAIL: "moderator@example.org",
  GIT_COMMITTER_NAME: "Moderator",
  GIT_COMMITTER_EMAIL: "moderator@example.org",
};

export const git = (cwd, ...args) => execFileSync("git", args, { cwd, env: GIT_ENV, encoding: "utf8", stdio: "pipe" });

/** Opens a bare repository with one branch, and creates it if it does not exist. */
export function repositoryAt(directory, branch = "main") {
  if (!fs.existsSync(directory)) git("/", "init", "--bare", "--template=", `--initial-branch=${branch}`, directory);
  return {
    directory,
    url: `file://${directory}`,
    git: (...args) => git(directory, ...args),
    files: () => git(directory, "ls-tree", "-r", "--name-only", branch).trimEnd().split("\n"),
    read: (file) => git(directory, "show", `${branch}:${file}`),
    commitCount: () => Number(git(directory, "rev-list", "--count", branch)),
    hook: (name, script) => writeFiles(directory, { [`hooks/${name}`]: `#!/bin/sh\n${script}\n` }),
    /** Commits these files on top of the branch. */
    add(files) {
      const tree = fs.mkdtempSync(`${directory}-tree-`);
      writeFiles(tree, files);
      if (git(directory, "branch")) git(directory, "read-tree", branch);
      git(directory, `--work-tree=${tree}`, "add", "--force", "--ignore-removal", tree);
      git(directory, `--work-tree=${tree}`, "commit", "--message=Prepare");
    },
  };
}

/** Serves the repositories under `root` through git's own HTTP back end. */
export function serveGit(root, intercept = (_request, _response) => false) {
  return serve(async (request, response) => {
    if (intercept(request, response)) return;
    const [pathname, query = ""] = request.url.split("?");
    const env = {
      ...GIT_ENV,
      GIT_PROJECT_ROOT: path.resolve(root),
      GIT_HTTP_EXPORT_ALL: "1",
      REMOTE_USER: "tester",
      REQUEST_METHOD: request.method,
      PATH_INFO: pathname,
      QUERY_STRING: query,
      CONTENT_TYPE: request.headers["content-type"],
    };
    const backend = spawn("git", ["http-backend"], { env, stdio: ["pipe", "pipe", "ignore"] });
    request.pipe(backend.stdin).on("error", () => undefined);
    const output = await buffer(backend.stdout);
    const end = output.indexOf("\r\n\r\n");
    const lines = output.toString("latin1", 0, end).split("\r\n");
    const { Status = "200", ...headers } = Object.fromEntries(lines.map((line) => line.split(": ")));
    response.writeHead(Number.parseInt(Status, 10), headers).end(output.subarray(end + 4));
  });
}
