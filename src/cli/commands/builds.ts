import { type Command, Option } from "commander";
import type { Builds } from "../../builds/builds.js";
import { archiveTenants } from "../../builds/expiry.js";
import { openBuilds } from "../../builds/open.js";
import type { BuildFilter } from "../../builds/queries/types.js";
import { TenantClient } from "../../builds/waiting/api-client.js";
import { Follower, type OutputSource } from "../../builds/waiting/follow.js";
import { outputInDatabase, progressInDatabase } from "../../builds/waiting/in-database.js";
import { outputOverHttp, progressOverHttp } from "../../builds/waiting/over-http.js";
import { type ProgressSource, type WaitVerdict, waitForVerdict } from "../../builds/waiting/verdict.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { openSite, type Site } from "../../site/site.js";
import { repeated } from "../agent/options.js";
import { registerMonitor } from "../builds-monitor.js";
import { configOption } from "../config-option.js";
import { parseDuration } from "../duration.js";

const EXIT_CODES = { passed: 0, failed: 1, undecided: 2 };

interface WaitFlags {
  readonly config?: string;
  readonly timeout?: number;
  readonly follow?: boolean;
  readonly failOn: "warning" | "error";
  readonly package?: string;
  readonly targetConfig?: string;
  readonly toolchain?: string[];
}

async function buildsOf(site: Site): Promise<Builds> {
  const builds = await openBuilds(site);
  if (!builds) throw new UserError("this site builds nothing: its configuration has no build-config");
  return builds;
}

/** Resolves once the line is written, so that a slow reader does not make lines pile up in memory. */
function printLine(line: string): Promise<void> {
  return new Promise((resolve) => process.stdout.write(`${escapeControls(line)}\n`, () => resolve()));
}

async function awaitTenant(tenant: string, flags: WaitFlags): Promise<WaitVerdict> {
  const { config, timeout, failOn, package: name, targetConfig } = flags;
  const filters = (flags.toolchain ?? [undefined]).map((toolchain) => ({ name, targetConfig, toolchain }));
  const waitOn = (progress: (filter: BuildFilter) => ProgressSource, output: (filter: BuildFilter) => OutputSource) =>
    waitForVerdict(filters.map(progress), {
      timeout,
      failOn,
      tell: (line) => console.error(escapeControls(line)),
      follower: flags.follow ? new Follower(filters.map(output), printLine) : undefined,
    });

  if (/^https?:\/\//i.test(tenant)) {
    const client = new TenantClient(tenant, process.env.BREP_TOKEN);
    return waitOn(
      (filter) => progressOverHttp(client, filter),
      (filter) => outputOverHttp(client, filter),
    );
  }
  if (config === undefined) throw new UserError("give the tenant's URL, or its id with --config");
  // The empty id names the published packages, so an unset shell variable would otherwise report their results.
  if (tenant === "") throw new UserError("the tenant's id is empty");
  await using site = openSite(config);
  const { queries } = await buildsOf(site);
  const id = tenant.replace(/^@(?=.)/, "");
  return await waitOn(
    (filter) => progressInDatabase(queries, { ...filter, tenant: id }),
    (filter) => outputInDatabase(queries, { ...filter, tenant: id }),
  );
}

async function wait(tenant: string, flags: WaitFlags): Promise<void> {
  try {
    const { outcome, reason } = await awaitTenant(tenant, flags);
    console.log(`${outcome}: ${reason}`);
    process.exitCode = EXIT_CODES[outcome];
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    console.error(error.message.split("\n").map(escapeControls).join("\n"));
    process.exitCode = EXIT_CODES.undecided;
  }
}

async function archive({ config, olderThan, dryRun = false }: { config: string; olderThan: number; dryRun?: boolean }) {
  await using site = openSite(config);
  await archiveTenants((await buildsOf(site)).database, {
    before: new Date(Date.now() - olderThan),
    dryRun,
    report: (what) => console.log(`${dryRun ? "would archive" : "archived"} ${escapeControls(what)}`),
  });
}

export function register(program: Command): void {
  const builds = program
    .command("builds")
    .description("wait for a CI request's builds, report late builds, or archive old requests");
  builds
    .command("wait")
    .description("wait until a CI request is built; exit 0 if it passed, 1 if a build failed, 2 without a verdict")
    .argument("<tenant>", "the request's URL (a token goes in BREP_TOKEN), or its id with --config")
    .addOption(configOption().makeOptionMandatory(false))
    .option("-f, --follow", "print the builds' output as it comes")
    .option("--timeout <duration>", "give up after this long, such as 30m (default: never)", parseDuration)
    .addOption(
      new Option("--fail-on <status>", "the least status that fails").choices(["warning", "error"]).default("error"),
    )
    .option("--package <pattern>", "only these packages")
    .option("--target-config <pattern>", "only these target configurations")
    .option(
      "--toolchain <pattern>",
      "require the builds of this NAME-VERSION, such as 'public-*'; may be repeated",
      repeated,
    )
    .action(wait);
  builds
    .command("archive")
    .description("stop building and rebuilding old CI requests, and keep their results")
    .addOption(configOption())
    .requiredOption("--older-than <duration>", "such as 7d", parseDuration)
    .option("--dry-run", "list them, and change nothing")
    .action(archive);
  registerMonitor(builds);
}
