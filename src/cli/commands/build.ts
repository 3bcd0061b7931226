import { constants } from "node:os";
import type { Command } from "commander";
import { loadAgentConfig } from "../../agent/config.js";
import type { LocalOptions } from "../../agent/local/local-build.js";
import { openProjects, runLocalBuild } from "../../agent/local/local-build.js";
import { makePlan } from "../../agent/local/plan.js";
import { hasPassed, summaryLine, summaryRows } from "../../agent/local/report.js";
import { labelOf } from "../../agent/packages/source.js";
import { Log } from "../../platform/log/log.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { addBuilderOptions } from "../agent/options.js";
import { printColumns } from "../columns.js";

interface BuildFlags extends LocalOptions {
  readonly dryRun?: boolean;
}

async function build(options: BuildFlags, signal: AbortSignal): Promise<void> {
  const log = new Log(({ level, message }) =>
    console.error(escapeControls(level === "info" ? message : `${level}: ${message}`)),
  );
  const config = await loadAgentConfig(options);
  await using projects = await openProjects(config, options);
  const plan = await makePlan(options, projects, log);
  if (plan.packages.length === 0) return log.info(`nothing to build: ${options.changed} changed no package`);
  if (options.dryRun) return console.log(plan.packages.map(labelOf).join("\n"));

  const results = await runLocalBuild(config, options, plan, log, signal);
  printColumns(summaryRows(results));
  console.log(summaryLine(results));
  if (!results.every(hasPassed)) process.exitCode = 1;
}

async function run(packages: string[], options: Omit<BuildFlags, "packages">): Promise<void> {
  const stop = new AbortController();
  let exitCode: number | undefined;
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.once(name, () => {
      exitCode = 128 + constants.signals[name];
      stop.abort();
    });
  }
  await build({ ...options, packages }, stop.signal).catch((error) => {
    if (!stop.signal.aborted) throw error;
  });
  if (exitCode !== undefined) process.exitCode = exitCode;
}

export function register(program: Command): void {
  const command = program
    .command("build")
    .description("build local packages in a sandbox, in the order of their dependencies")
    .argument("[package...]", "names, directories or archives (default: every package under the current directory)")
    .option("--changed <range>", "only the packages that a git revision range changed, such as main..HEAD")
    .option("--dependents", "also the packages that depend on them")
    .option("-n, --dry-run", "print the packages in their order, and build nothing")
    .option("-o, --output <directory>", "where logs and artifacts go", "brep-output")
    .option("--target <triplet>", "what the artifacts are for (default: this machine)")
    .option("--target-config <arguments>", "as on a buildtab line, such as config.cxx=clang++")
    .option("--build-config <name>", "a configuration from the packages' manifests, such as default")
    .option("--package-config <arguments>", "as in a manifest's build-config value")
    .option("--interactive <breakpoint>", "stop at an error, a warning or a step, and leave the sandbox open")
    .option("--fail-fast", "skip every package after the first failure")
    .option("--keep", "keep the work directory")
    .option("-v, --verbose", "show all output of the builds")
    .option("--machine <name>", "which machine of the configuration to use (default: the first)");
  addBuilderOptions(command).action(run);
}
