// An empty build in a warm environment (take the environment, run `sh -c :` in a work directory, give it back) against
// a bare `bwrap` that Node starts to run the same command in the same namespaces. The two alternate; medians are given.
// The root file system is made of the host's `sh` and its libraries.
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { Log } from "../../dist/platform/log/log.js";
import { Environments } from "../../dist/sandbox/environments/environments.js";

const COMMAND = ["/bin/sh", "-c", ":"];
const BARE = ["--unshare-all", "--die-with-parent", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev"];

function makeRootFileSystem(scratch) {
  const libraries = execFileSync("ldd", ["/bin/sh"], { encoding: "utf8" }).match(/\/\S+(?= \(0x)/g);
  const url = path.join(scratch, "root.tar");
  execFileSync("tar", ["-chf", url, "-C", "/", ...["/bin/sh", ...libraries].map((file) => file.slice(1))]);
  return { url, sha256: createHash("sha256").update(fs.readFileSync(url)).digest("hex") };
}

async function bare() {
  const [code] = await once(spawn("bwrap", [...BARE, ...COMMAND]), "close");
  if (code !== 0) throw new Error(`bwrap exited with code ${code}`);
}

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

const median = (times) => times.sort((a, b) => a - b)[times.length >> 1];

export default async function ({ scratch, quick }) {
  const environments = new Environments({ directory: path.join(scratch, "store"), log: new Log(() => undefined) });
  const work = path.join(scratch, "work");
  fs.mkdirSync(work);
  const rows = [];
  for (const [name, definition] of [
    ["the host's tools", {}],
    ["a root file system", makeRootFileSystem(scratch)],
  ]) {
    const build = async () => {
      const lease = await environments.acquire(definition);
      const { failure } = await lease.run(COMMAND, { work, limits: { timeoutSeconds: 60 }, onOutput: () => undefined });
      await lease[Symbol.asyncDispose]();
      if (failure) throw new Error(`the empty build ${failure}`);
    };
    await build();
    const times = { ours: [], reference: [] };
    for (let round = 0; round < (quick ? 30 : 200); round++) {
      times.reference.push(await timed(bare));
      times.ours.push(await timed(build));
    }
    const [ours, reference] = [median(times.ours), median(times.reference)];
    const ratio = ours / reference;
    rows.push({
      work: `empty build, ${name}`,
      ours,
      reference,
      unit: "ms",
      ratio,
      target: "≤ 3 × bare bwrap",
      met: ratio <= 3,
    });
  }
  return rows;
}
