// From starting the process to its first reply, beside an Express application that does nothing. The two alternate, and
// the figures are medians. Each site has been started before, so its database exists.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { median, startServer } from "../intake/client.mjs";

const MAIN = path.join(import.meta.dirname, "../../dist/cli/main.js");
const BARE = path.join(import.meta.dirname, "../intake/bare-express.mjs");

async function untilReply(...args) {
  const began = performance.now();
  const server = await startServer(...args);
  await fetch(`${server.url}-/health`);
  const taken = performance.now() - began;
  await server.stop();
  return taken;
}

export default async function ({ scratch, quick }) {
  fs.writeFileSync(`${scratch}/submit.conf`, "state-dir state\nsubmit-data data\n");
  execFileSync(process.execPath, [MAIN, "init", scratch]);
  const rows = [];
  for (const [file, what] of Object.entries({ "submit.conf": "submit only", "brep.conf": "as brep init sets it up" })) {
    const serve = [MAIN, "serve", "--config", path.join(scratch, file), "--listen", "127.0.0.1:0"];
    await untilReply(...serve);
    const pairs = [];
    for (let round = 0; round < (quick ? 1 : 11); round++)
      pairs.push([await untilReply(...serve), await untilReply(BARE)]);
    const [ours, reference] = [0, 1].map((side) => median(pairs.map((pair) => pair[side])));
    const ratio = ours / reference;
    rows.push({
      work: `start, ${what}; bare Express`,
      ours,
      reference,
      unit: "ms",
      ratio,
      target: "≤ 3",
      met: ratio <= 3,
    });
  }
  return rows;
}
