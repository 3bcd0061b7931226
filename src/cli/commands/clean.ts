import type { Command } from "commander";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { featuresOf } from "../../server/features.js";
import { openSite } from "../../site/site.js";
import { configOption } from "../config-option.js";
import { parseDuration } from "../duration.js";

/** Accepted requests may still be waiting for another program to collect them, so they are removed only on request. */
const ONLY_WHEN_NAMED = ["requests"];

async function clean(named: string[], options: { config: string; olderThan: number; dryRun?: boolean }): Promise<void> {
  await using site = openSite(options.config);
  const cleaners = new Map(
    (await featuresOf(site.config)).flatMap((feature) => Object.entries(feature.cleaners ?? {})),
  );
  const known = [...cleaners.keys()];
  const unknown = named.find((name) => !cleaners.has(name));
  if (unknown !== undefined) throw new UserError(`this site has no '${unknown}' to clean; it has ${known.join(", ")}`);

  const { dryRun = false } = options;
  let count = 0;
  const report = (what: string): void => {
    count++;
    console.log(`${dryRun ? "would remove" : "removed"} ${escapeControls(what)}`);
  };
  const before = new Date(Date.now() - options.olderThan);
  const wanted = named.length > 0 ? named : known.filter((each) => !ONLY_WHEN_NAMED.includes(each));
  // Binaries come last, because the newest ones expire only once their tenant has been removed.
  for (const name of wanted.sort((a, b) => Number(a === "bindist") - Number(b === "bindist"))) {
    await cleaners.get(name)?.(site, { before, dryRun, report });
  }
  if (count === 0) console.log("nothing is that old");
}

export function register(program: Command): void {
  program
    .command("clean")
    .description("remove what is older than an age")
    .argument("[what...]", "failed, bindist, tenants, builds, forges, sessions or requests (default: all but requests)")
    .requiredOption("--older-than <duration>", "such as 30d or 12h", parseDuration)
    .option("--dry-run", "list what would go, and remove nothing")
    .addOption(configOption())
    .action(clean);
}
