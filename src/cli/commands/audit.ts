import { existsSync } from "node:fs";
import { type Command, InvalidArgumentError } from "commander";
import { ifValid } from "../../build2/error.js";
import { type PackageReference, parsePackageReference } from "../../build2/package-reference.js";
import { repositoryDirectory } from "../../config/options/repository.js";
import { isoTime } from "../../manifest/time.js";
import { databaseFileProblem } from "../../platform/db/loss.js";
import { sqliteFile } from "../../platform/db/sqlite-file.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { repositoryLoss } from "../../repository/loss.js";
import { readAuditFiles } from "../../repository/store/audit-files.js";
import { Layout } from "../../repository/store/layout.js";
import { ACTIONS, type Action, type AuditEntry } from "../../site/audit/entry.js";
import { type AuditFilter, matches } from "../../site/audit/filter.js";
import { selectAuditEntries } from "../../site/audit/table.js";
import { openSite, type Site } from "../../site/site.js";
import { printColumns } from "../columns.js";
import { configOption } from "../config-option.js";
import { parseDuration } from "../duration.js";

function addActions(text: string, earlier: Action[] = []): Action[] {
  const actions = text.split(",").map((word) => {
    const action = ACTIONS.find((known) => known === word.trim());
    if (!action) throw new InvalidArgumentError(`The actions are ${ACTIONS.join(", ")}.`);
    return action;
  });
  return [...earlier, ...actions];
}

function parseMoment(text: string): number {
  if (/^\d+[a-z]$/.test(text)) return Date.now() - parseDuration(text);
  const [, day = "", time = "00:00", zone = "Z"] =
    /^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
  const moment = Date.parse(`${day}T${time}${zone}`);
  // `Date` turns February 30 into a day of March.
  if (Number.isFinite(moment) && isoTime(Date.parse(day)).startsWith(day)) return moment;
  throw new InvalidArgumentError("Give a date (2026-01-31), a time (2026-01-31T12:00Z) or an age (7d).");
}

function parsePackage(text: string): PackageReference {
  const reference = ifValid(() => parsePackageReference(text));
  if (reference) return reference;
  throw new InvalidArgumentError("Give a package's NAME or NAME/VERSION.");
}

function parseCount(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number from 1 up.");
}

function reportDamage(message: string): void {
  console.error(escapeControls(`error: ${message}`));
  process.exitCode = 1;
}

/** Yields the entries of the repository and of the database, in the order of their times. */
async function* entriesOf(site: Site): AsyncGenerator<AuditEntry> {
  const { "state-dir": stateDirectory, "database-url": url } = site.config;
  const loss = databaseFileProblem({ stateDirectory, url });
  if (loss) reportDamage(loss);
  // Reading the log must not create a database on a site that has none.
  const hasDatabase = !loss && (url !== undefined || existsSync(sqliteFile(stateDirectory)));
  const waiting = hasDatabase ? await selectAuditEntries(await site.database()) : [];

  const directory = repositoryDirectory(site.config);
  if (directory !== undefined) {
    const lostIndex = repositoryLoss(directory, stateDirectory);
    if (lostIndex) reportDamage(lostIndex);
    for await (const entry of readAuditFiles(new Layout(directory), reportDamage)) {
      while (waiting[0] && waiting[0].time <= entry.time) yield* waiting.splice(0, 1);
      yield entry;
    }
  }
  yield* waiting;
}

function rowOf({ time, action, subject, by, details }: AuditEntry): string[] {
  // Quotes keep a user's text from passing for another detail.
  const quoted = (value: string): string => (/^[\w.,:/@+-]+$/.test(value) ? value : JSON.stringify(value));
  const pairs = Object.entries(details).map(([name, value]) => `${name}=${quoted(value)}`);
  return [isoTime(Date.parse(time)), action, subject, by, pairs.join(" ")];
}

async function audit(options: AuditFilter & { config: string; last?: number; json?: boolean }): Promise<void> {
  await using site = openSite(options.config);
  const found: AuditEntry[] = [];
  for await (const entry of entriesOf(site)) if (matches(entry, options)) found.push(entry);
  const entries = found.slice(-(options.last ?? found.length));
  if (options.json) for (const entry of entries) console.log(JSON.stringify(entry));
  else printColumns([["TIME", "ACTION", "SUBJECT", "BY", "DETAILS"], ...entries.map(rowOf)]);
}

export function register(program: Command): void {
  program
    .command("audit")
    .description("list who published, yanked or removed a package, or changed an owner or a token")
    .option("--action <actions>", `only these, with commas or repeated: ${ACTIONS.join(", ")}`, addActions)
    .option("--package <package>", "only about NAME or NAME/VERSION", parsePackage)
    .option("--token <name>", "only what this token did, and what was done to it")
    .option("--by <who>", "only by token:NAME, user:NAME, either of them (NAME), or anonymous")
    .option("--since <time>", "only from this date, time or age on, such as 2026-01-31 or 7d", parseMoment)
    .option("--until <time>", "only before this date, time or age", parseMoment)
    .option("--last <count>", "only the newest of the matching entries", parseCount)
    .option("--json", "print one JSON object a line")
    .addOption(configOption())
    .action(audit);
}
