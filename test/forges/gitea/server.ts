import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { execa, execaSync } from "execa";
import { afterAll, onTestFailed, vi } from "vitest";
import { needs } from "../../support/needs.js";

const PASSWORD = "a-long-password";

/** Gitea listens and sends on loopback only, and all that would call out or take time is off. */
const settings = (port) => `\
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = http://127.0.0.1:${port}/
OFFLINE_MODE = true
DISABLE_SSH = true
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = WAL
SQLITE_TIMEOUT = 30000
[security]
INSTALL_LOCK = true
PASSWORD_HASH_ALGO = pbkdf2_v1
[webhook]
ALLOWED_HOST_LIST = loopback
DELIVER_TIMEOUT = 60
[cron.update_checker]
ENABLED = false
[picture]
DISABLE_GRAVATAR = true
[oauth2]
ENABLED = false
[actions]
ENABLED = false
[indexer]
ISSUE_INDEXER_TYPE = db
[log]
LEVEL = Warn
`;

async function freePort() {
  const probe = net.createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  return port;
}

async function startGitea() {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), "brep-gitea-"));
  const port = await freePort();
  const config = path.join(directory, "app.ini");
  fs.writeFileSync(config, settings(port));
  // Gitea refuses to run as root.
  const idOfNobody = (flag) => Number(execaSync("id", [flag, "nobody"]).stdout);
  const owner = process.getuid() === 0 ? { uid: idOfNobody("-u"), gid: idOfNobody("-g") } : {};
  if (owner.uid) for (const file of [directory, config]) fs.chownSync(file, owner.uid, process.getgid());
  fs.chmodSync(directory, 0o770);
  const options = { ...owner, cwd: directory, env: { PATH: process.env.PATH, HOME: directory }, extendEnv: false };
  const common = ["--work-path", directory, "--config", config];

  const child = spawn("gitea", ["web", ...common], { ...options, stdio: ["ignore", "pipe", "pipe"] });
  const exited = once(child, "exit");
  const gitea = {
    url: `http://127.0.0.1:${port}`,
    log: "",
    /** Calls the API with a user's password, and resolves to the reply's JSON. */
    async call(user, method, target, body = undefined) {
      const headers = { authorization: `Basic ${btoa(`${user}:${PASSWORD}`)}`, "content-type": "application/json" };
      const reply = await fetch(`${gitea.url}/api/v1/${target}`, { method, headers, body: JSON.stringify(body) });
      const text = await reply.text();
      if (!reply.ok) throw new Error(`${method} ${target}: ${reply.status} ${text}`);
      return text && JSON.parse(text);
    },
    async token(user, ...scopes) {
      return (await gitea.call(user, "POST", `users/${user}/tokens`, { name: crypto.randomUUID(), scopes })).sha1;
    },
    remote: (user, repository) => `http://${user}:${PASSWORD}@127.0.0.1:${port}/${repository}.git`,
  };
  stop = async () => {
    child.kill("SIGKILL");
    await exited;
    fs.rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  };
  for (const output of [child.stdout, child.stderr]) {
    output.setEncoding("utf8").on("data", (text) => {
      gitea.log += text;
    });
  }
  const isUp = vi.waitFor(() => fetch(`${gitea.url}/api/healthz`), { timeout: 100_000, interval: 200 });
  await Promise.race([isUp, exited.then(() => Promise.reject(new Error(`Gitea did not start:\n${gitea.log}`)))]);

  const alice = ["--username", "alice", "--password", PASSWORD, "--email", "alice@example.org", "--admin"];
  await execa("gitea", ["admin", "user", "create", ...common, ...alice, "--must-change-password=false"], options);
  for (const username of ["bob", "brep"]) {
    const user = { username, email: `${username}@example.org`, password: PASSWORD, must_change_password: false };
    await gitea.call("alice", "POST", "admin/users", user);
  }
  return gitea;
}

let started;
let stop;
afterAll(() => stop?.());

/** A real Gitea that the tests of a file share. Its users are the administrator `alice`, `bob` and `brep`. */
export async function sharedGitea(context) {
  needs(context, "gitea", "git");
  started ??= startGitea();
  const gitea = await started;
  onTestFailed(() => console.error(gitea.log.slice(-3000)));
  return gitea;
}
