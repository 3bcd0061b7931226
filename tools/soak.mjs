// Runs the soak that docs/contributors/soak.md describes, and prints its totals.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { parseArgs } from "node:util";
import { bundleBrep } from "./soak-bundle.mjs";

const { kills, seed } = parseArgs({
  options: { kills: { type: "string", default: "100" }, seed: { type: "string", default: "1" } },
}).values;
if (!/^[1-9]\d*$/.test(kills) || !/^\d+$/.test(seed)) {
  console.error("usage: npm run soak -- [--kills COUNT] [--seed NUMBER]");
  process.exit(2);
}

const directory = fs.mkdtempSync(path.join(os.tmpdir(), "brep-soak-"));
const log = path.join(directory, "rounds.jsonl");
fs.writeFileSync(log, "");
const variables = { SOAK_KILLS: kills, SOAK_SEED: seed, SOAK_LOG: log, SOAK_MAIN: await bundleBrep(directory) };
const { status } = spawnSync("npx", ["vitest", "run", "--reporter=verbose", "--bail=1", "test/soak/soak.test.ts"], {
  cwd: path.join(import.meta.dirname, ".."),
  // Node reads extra certificates at every start, and the soak uses no TLS.
  env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...variables },
  stdio: "inherit",
});

const totals = {};
for (const line of fs.readFileSync(log, "utf8").split("\n").filter(Boolean)) {
  for (const [name, count] of Object.entries(JSON.parse(line))) totals[name] = (totals[name] ?? 0) + count;
}
fs.rmSync(directory, { recursive: true });
for (const name of Object.keys(totals).sort()) console.log(`${String(totals[name]).padStart(9)}  ${name}`);
// A round that was skipped, for want of PostgreSQL for example, proves nothing.
const hasPassed = status === 0 && totals.kills === Number(kills);
console.log(hasPassed ? "passed" : `failed: the rounds that passed had ${totals.kills ?? 0} of ${kills} kills`);
process.exitCode = hasPassed ? 0 : 1;
