import type { Command } from "commander";
import { findDelays, forgetOutdatedReports, recordReported } from "../builds/monitor/delays.js";
import { monitoredToolchains } from "../builds/monitor/expected.js";
import { reportLines } from "../builds/monitor/report.js";
import { openBuilds } from "../builds/open.js";
import { allowedDelay } from "../builds/timeouts.js";
import { toolchainName } from "../config/options/builds.js";
import { seconds } from "../config/value-types.js";
import { UserError } from "../platform/errors/user-error.js";
import { escapeControls } from "../platform/log/sinks.js";
import { openSite } from "../site/site.js";
import { configOption } from "./config-option.js";
import { parseDuration } from "./duration.js";
import { parseAs } from "./parse-as.js";

interface MonitorFlags {
  readonly config: string;
  readonly softRebuildTimeout?: number;
  readonly hardRebuildTimeout?: number;
  readonly reportTimeout?: number;
  readonly fullReport?: boolean;
  readonly clean?: boolean;
}

/** Takes upstream's plain seconds, and also a duration with a unit like the other commands. */
const parseSeconds = (text: string): number =>
  /^\d+$/.test(text) ? parseAs(seconds)(text) : parseDuration(text) / 1000;

function distinctToolchains(named: readonly string[]): string[] {
  const twice = named.find((name) => named.some((other) => other.startsWith(`${name}/`)));
  if (twice !== undefined) throw new UserError(`the toolchain '${twice}' is named both with and without a version`);
  return [...new Set(named)];
}

/** Resolves to whether the text was written. */
const print = (text: string): Promise<boolean> =>
  new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));

async function monitor(named: string[], flags: MonitorFlags): Promise<void> {
  await using site = openSite(flags.config);
  const { config } = site;
  const toolchains = named.length > 0 ? distinctToolchains(named) : monitoredToolchains(config);
  const builds = await openBuilds(site);
  if (!builds) return console.error("warning: this site builds nothing: its configuration has no build-config");
  if (flags.clean) await forgetOutdatedReports(builds.database, toolchains);

  const allowed = {
    soft: flags.softRebuildTimeout ?? allowedDelay(config, "soft"),
    hard: flags.hardRebuildTimeout ?? allowedDelay(config, "hard"),
  };
  const quietSeconds = flags.reportTimeout ?? 0;
  const delays = await findDelays(builds, { toolchains, allowed }, quietSeconds);
  const lines = [...reportLines(delays, { isFull: flags.fullReport ?? false, hasTotals: quietSeconds > 0 })];
  const isPrinted = await print(lines.map((line) => `${escapeControls(line)}\n`).join(""));
  // A report that reached nobody must not silence the next one.
  const reported = isPrinted && flags.reportTimeout !== undefined ? delays.filter(({ isDue }) => isDue) : [];
  await recordReported(builds.database, reported);
}

export function registerMonitor(builds: Command): void {
  builds
    .command("monitor")
    .description("report late and missing builds; print nothing if there are none")
    .argument(
      "[toolchain...]",
      "NAME or NAME/VERSION (default: those of build-monitor-toolchain, or else any)",
      (text: string, earlier: string[] = []) => [...earlier, parseAs(toolchainName)(text)],
    )
    .addOption(configOption())
    .option("--soft-rebuild-timeout <seconds>", "a soft rebuild is late after this long; 0: never", parseSeconds)
    .option("--hard-rebuild-timeout <seconds>", "a hard rebuild is late after this long; 0: never", parseSeconds)
    .option("--report-timeout <seconds>", "do not report a delay again for this long", parseSeconds)
    .option("--full-report", "list each build instead of counting them")
    .option("--clean", "forget the reports about other toolchains and retired builds")
    .action(monitor);
}
