// Usage: npm run bench [-- [--quick] NAME...]. Runs the cases in cases/, each beside its reference, and prints a table.
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { parseArgs } from "node:util";

const { values, positionals } = parseArgs({ options: { quick: { type: "boolean" } }, allowPositionals: true });
const folder = path.join(import.meta.dirname, "cases");
const known = fs.readdirSync(folder).map((file) => path.basename(file, ".mjs"));
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) {
  console.error(`there is no case '${unknown}'; there are: ${known.join(", ")}`);
  process.exit(2);
}

const figure = (value) =>
  typeof value === "number" ? Number(value.toPrecision(3)).toLocaleString("en") : (value ?? "");

console.log(`Node ${process.version}, ${os.availableParallelism()} × ${os.cpus()[0]?.model}, in ${os.tmpdir()}\n`);
console.log("| work | ours | reference | unit | ratio | target | met |\n|---|---|---|---|---|---|---|");
for (const name of positionals.length > 0 ? positionals : known) {
  const scratch = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "brep-bench-")));
  try {
    const { default: measure } = await import(path.join(folder, `${name}.mjs`));
    for (const { work, ours, reference, unit, ratio, target, met } of await measure({ scratch, quick: values.quick })) {
      console.log(
        `| ${[work, figure(ours), figure(reference), unit, figure(ratio), target, met ? "yes" : "NO"].join(" | ")} |`,
      );
      if (!met) process.exitCode = 1;
    }
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
