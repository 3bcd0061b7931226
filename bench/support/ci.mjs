// A site as `brep init` makes it, an agent with its defaults, and a git server, all on loopback.
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { MAIN, startServer } from "./repository.mjs";

const IDENTITY = ["-c", "user.name=Bench", "-c", "user.email=bench@example.org"];

/** Serves the repositories under `root` over git's own protocol. */
async function startGit(root) {
  const args = ["daemon", "--inetd", "--export-all", "--log-destination=none", `--base-path=${root}`];
  const server = net.createServer({ pauseOnConnect: true }, (socket) => {
    spawn("git", args, { stdio: [socket, socket, "ignore"] }).on("exit", () => socket.destroy());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server;
}

/** Resolves once the agent is waiting for tasks. */
async function startAgent(options) {
  const child = spawn(process.execPath, [MAIN, "agent", ...options], { stdio: ["ignore", "ignore", "pipe"] });
  const exit = once(child, "exit");
  let log = "";
  await new Promise((resolve, reject) => {
    child.stderr.on("data", (text) => {
      log += text;
      if (log.includes("taking tasks")) resolve();
    });
    void exit.then(() => reject(new Error(log)));
  });
  return { stop: () => child.kill() && exit };
}

export async function startCi(directory, recipe) {
  const [config, root] = [path.join(directory, "brep.conf"), path.join(directory, "git")];
  await execa(process.execPath, [MAIN, "init", directory]);
  fs.appendFileSync(config, "\nci-repository-allow 127.0.0.1\n");
  const server = await startServer(config);
  const options = ["--controller", server.url, "--allow", "127.0.0.1", "--recipe", recipe];
  const agent = await startAgent([...options, "--state-dir", path.join(directory, "agent")]).catch(async (error) => {
    await server.stop();
    throw error;
  });
  const gitServer = await startGit(root);

  return {
    /** Makes a repository. `commit` takes the files to write, and resolves to the new commit. */
    async repository(name) {
      const cwd = path.join(root, `${name}.git`);
      const git = async (...args) => (await execa("git", [...IDENTITY, ...args], { cwd })).stdout;
      fs.mkdirSync(cwd, { recursive: true });
      await git("init", "--quiet", "--initial-branch=main");
      const commit = async (files) => {
        for (const [file, text] of Object.entries(files)) {
          fs.mkdirSync(path.dirname(path.join(cwd, file)), { recursive: true });
          fs.writeFileSync(path.join(cwd, file), text);
        }
        await git("add", "--all");
        await git("commit", "--quiet", "--message=Change");
        return git("rev-parse", "HEAD");
      };
      return { directory: cwd, url: `git://127.0.0.1:${gitServer.address().port}/${name}.git`, commit };
    },

    /** Requests a build of one package, and resolves when it has passed. */
    async build(location, name) {
      const body = new URLSearchParams({ repository: location, package: name }).toString();
      const headers = { "content-type": "application/x-www-form-urlencoded" };
      const [, tenant] = /^reference: (\S+)/m.exec(await server.request("?ci", { method: "POST", headers, body }));
      const api = async (what) => JSON.parse(await server.request(`@${tenant}/-/api/${what}`));
      while (!(await api("status")).finished) await sleep(100);
      const { result } = (await api("builds")).items[0];
      if (result.status !== "success" && result.status !== "warning") throw new Error(await server.request(result.log));
    },

    async stop() {
      gitServer.close();
      await agent.stop();
      await server.stop();
    },
  };
}
