import { execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import pg from "pg";
import { afterAll, onTestFinished, test, vi } from "vitest";
import { openBrepDatabase } from "../../src/site/database.js";
import { scratchDirectory } from "./scratch.js";

/** Debian keeps the server's programs off PATH, in a folder for each version. */
function findPostgres() {
  const debian = "/usr/lib/postgresql";
  const versions = fs.existsSync(debian) ? fs.readdirSync(debian).sort((a, b) => Number(b) - Number(a)) : [];
  return [...versions.map((version) => path.join(debian, version, "bin")), ...process.env.PATH.split(":")].find(
    (folder) => fs.existsSync(path.join(folder, "initdb")),
  );
}

async function runSql(url, statement) {
  const client = new pg.Client(url);
  await client.connect();
  await client.query(statement).finally(() => client.end());
}

/** A private server that listens on a socket in its own directory. `files` go into its data directory. */
async function startPostgres(programs, files = {}, port = 5432) {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), "brep-postgres-"));
  // PostgreSQL refuses to run as root.
  const idOfNobody = (flag) => Number(execFileSync("id", [flag, "nobody"]));
  const user = process.getuid() === 0 ? { uid: idOfNobody("-u"), gid: idOfNobody("-g") } : {};
  // Inside a user namespace root has no privileges over other users' files, so it reaches the socket through its group.
  if (user.uid) fs.chownSync(directory, user.uid, process.getgid());
  fs.chmodSync(directory, 0o710);
  const options = { ...user, cwd: directory, stdio: ["ignore", "ignore", "pipe"] };

  const setup = ["-D", "data", "-U", "brep", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"];
  execFileSync(path.join(programs, "initdb"), setup, options);
  for (const [name, content] of Object.entries(files)) {
    fs.writeFileSync(path.join(directory, "data", name), content, { mode: 0o600 });
    if (user.uid) fs.chownSync(path.join(directory, "data", name), user.uid, user.gid);
  }
  const settings = ["-D", "data", "-k", directory, "-p", String(port), "-c", "fsync=off"];
  if (!files["postgresql.auto.conf"]) settings.push("-c", "listen_addresses=");
  const urlOf = (name) => `postgresql://brep@localhost/${name}?host=${directory}`;
  let crash;
  async function start() {
    const server = spawn(path.join(programs, "postgres"), settings, { ...options, stdio: "ignore" });
    const exited = once(server, "exit");
    crash = () => {
      server.kill("SIGQUIT");
      return exited;
    };
    await vi.waitFor(() => runSql(`${urlOf("postgres")}&port=${port}`, "select 1"), { timeout: 60_000 });
  }
  const stop = async () => {
    await crash();
    fs.rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  };
  await start();
  return { directory, urlOf, start, crash: () => crash(), stop };
}

/** A server for this test alone that also listens on 127.0.0.1, with extra `settings` and `files`. */
export async function postgresOnTcp(context, settings, files) {
  const programs = findPostgres();
  context.skip(!programs, "needs the postgresql package");
  // PostgreSQL cannot listen on port 0, so it gets a port that the system has just handed out.
  const probe = net.createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const configuration = `listen_addresses = '127.0.0.1'\n${settings}\n`;
  const { directory, stop } = await startPostgres(programs, { ...files, "postgresql.auto.conf": configuration }, port);
  onTestFinished(stop);
  return {
    directory,
    port,
    run: (sql) => runSql(`postgresql://brep@localhost:${port}/postgres?host=${directory}`, sql),
  };
}

// One server for each test file that asks for it.
let postgres;
afterAll(async () => (await postgres)?.stop());

/** The URL of a new, empty PostgreSQL database. Skips the test where PostgreSQL is not installed. */
export async function postgresUrl(context) {
  const programs = findPostgres();
  context.skip(!programs, "needs the postgresql package");
  postgres ??= startPostgres(programs);
  const { urlOf } = await postgres;
  const name = `test_${randomUUID().replaceAll("-", "")}`;
  await runSql(urlOf("postgres"), `create database ${name}`);
  return urlOf(name);
}

export async function dropDatabase(url) {
  await runSql((await postgres).urlOf("postgres"), `drop database ${new URL(url).pathname.slice(1)} with (force)`);
}

/** Stops PostgreSQL as a crash would, runs `work`, and starts it again. */
export async function whilePostgresIsDown(work) {
  const { crash, start } = await postgres;
  await crash();
  return work().finally(start);
}

/**
 * Declares the test once for each database. The body gets:
 * - `open()`: a connection, closed when the test ends; call it again for a second one;
 * - `options`: what `openBrepDatabase` takes; `config`: the same as `brep.conf` options, for `startSite`;
 * - `kind` and vitest's `context`.
 */
export function testOnBothDatabases(name, body, timeout = 120_000) {
  test.for(["SQLite", "PostgreSQL"])(`${name} (%s)`, { timeout }, async (kind, context) => {
    const url = kind === "PostgreSQL" ? await postgresUrl(context) : undefined;
    const options = { stateDirectory: scratchDirectory(), url };
    const config = { "state-dir": options.stateDirectory, ...(url && { "database-url": url }) };
    const open = async () => {
      const database = await openBrepDatabase(options);
      onTestFinished(() => database.destroy());
      return database;
    };
    await body({ open, options, config, kind, context });
  });
}
