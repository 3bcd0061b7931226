import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import pLimit from "p-limit";
import { expect, onTestFinished } from "vitest";
import { isOutOfSpace } from "../../src/fsops/system-error.js";
import { MAIN } from "../support/brep.js";
import { whilePostgresIsDown } from "../support/databases.js";
import { createSite } from "../support/site.js";

const OPTIONS = {
  "state-dir": "disk/state",
  "repository-dir": "disk/repository",
  "submit-data": "disk/submit-data",
  "submit-handler": "builtin:publish",
  "ci-data": "disk/ci-data",
  "ci-handler": "builtin:load",
  "upload-data": ["bindist=disk/upload-data-bindist", "logs=disk/upload-data-logs"],
  "upload-handler": "bindist=builtin:bindist",
  "bindist-root": "disk/bindist",
  "build-config": "buildtab",
};

/** Mounts a small file system that only the processes under `wrapper` see. This process reaches it through /proc. */
async function mountSmallDisk(directory) {
  fs.mkdirSync(directory);
  const script = 'mount -t tmpfs -o size=64m small "$0" && echo mounted && exec cat';
  const holder = spawn("unshare", ["--user", "--map-root-user", "--mount", "sh", "-c", script, directory]);
  onTestFinished(() => void holder.kill());
  const [output] = await Promise.race([once(holder.stdout, "data"), once(holder, "exit")]);
  expect(String(output)).toBe("mounted\n");
  return {
    wrapper: ["nsenter", `--target=${holder.pid}`, "--user", "--mount", "--preserve-credentials"],
    directory: `/proc/${holder.pid}/root${directory}`,
  };
}

/** Two servers of one site, all of whose files are on a small disk, and the faults that can be done to them. */
export async function startCluster(options, random) {
  const site = createSite({ ...OPTIONS, ...options }, { buildtab: 'linux** linux x86_64-linux-gnu "all default"\n' });
  const { wrapper, directory } = await mountSmallDisk(site.path("disk"));
  const start = () => site.start({ wrapper });
  const servers = await Promise.all([start(), start()]);
  const oneAtATime = pLimit(1);
  let startMilliseconds = 0;
  let [faultsBegun, faultsEnded] = [0, 0];

  async function whileDiskIsFull(work) {
    const filler = `${directory}/filler`;
    // Other processes free space all the time, so the disk is filled up again and again.
    function fill() {
      try {
        for (const block = Buffer.alloc(1024 * 1024); ; ) fs.appendFileSync(filler, block);
      } catch (error) {
        if (!isOutOfSpace(error)) throw error;
      }
    }
    fill();
    const timer = setInterval(fill, 50 + random() * 200);
    const result = await work().finally(() => clearInterval(timer));
    fs.rmSync(filler);
    return result;
  }

  return {
    directory,
    servers,
    resultSeconds: options["build-result-timeout"],
    /** Starts a `brep` command on the site. */
    brep: (...args) =>
      execa(wrapper[0], [...wrapper.slice(1), process.execPath, MAIN, ...args, "--config", site.config], {
        reject: false,
      }),

    /** Runs `work` during a "full disk" or a "database restart". */
    during(fault, work) {
      async function run(whileFaulty) {
        faultsBegun++;
        const result = await whileFaulty(work);
        faultsEnded++;
        return result;
      }
      return fault === "full disk" ? run(whileDiskIsFull) : oneAtATime(run, whilePostgresIsDown);
    },
    /** Puts off any database restart until `work` is done. */
    withDatabaseUp: (work) => oneAtATime(work),
    /** Returns a function that tells whether there has been such a fault at any time since this call. */
    watchFaults() {
      const ended = faultsEnded;
      return () => faultsBegun > ended;
    },

    async kill(index) {
      expect(await servers[index].stop("SIGKILL"), "the server was running until it was killed").toBe("SIGKILL");
    },
    async restart(index) {
      const began = performance.now();
      servers[index] = await start();
      startMilliseconds = performance.now() - began;
    },
    /** Starts a server and kills it late in its start, when it recovers what the one before it left. */
    async startAndKill() {
      const starting = start().catch(() => undefined);
      const { server } = site;
      await Promise.race([sleep((0.6 + 0.4 * random()) * startMilliseconds), starting]);
      expect(await server.stop("SIGKILL"), server.log).toBe("SIGKILL");
    },
  };
}
