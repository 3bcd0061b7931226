import { type FileHandle, open, readdir, rename, rm, rmdir } from "node:fs/promises";
import path from "node:path";
import { text } from "node:stream/consumers";
import pLimit from "p-limit";
import { readConfig } from "../config/config.js";
import { describeProblem } from "../config/problem.js";
import { allFinished, createFlushedFile, flushPath, makeDirectory } from "../fsops/durable.js";
import { isWithin } from "../fsops/is-within.js";
import { unlessMissing } from "../fsops/system-error.js";
import type { Entry } from "../platform/archive/entry.js";
import { readTar } from "../platform/archive/read-tar.js";
import { TreeWriter } from "../platform/archive/tree-writer.js";
import { creationRecordOf } from "../platform/db/loss.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { verifyRepository } from "../repository/admin/verify.js";
import { repositoryCreationRecord } from "../repository/loss.js";
import { openRepository } from "../repository/open.js";
import { checkSite } from "../server/check.js";
import { MIGRATIONS } from "../site/migrations/list.js";
import { Site } from "../site/site.js";
import { type LoadPiece, restoreDatabase } from "./database.js";
import {
  DATABASE_PREFIX,
  FORMAT,
  HEAD_ENTRY,
  type Head,
  headSchema,
  SITE_PREFIX,
  SUMMARY_ENTRY,
  type Summary,
  summarySchema,
  verified,
} from "./format.js";
import { CONFIG_NAME, configurationText, STATE_NAME } from "./plan.js";
import { contentOf } from "./writer.js";

const FLUSHES_AT_ONCE = 16;

type Visitor = (entry: Entry, content: AsyncIterable<Uint8Array>) => Promise<void>;

/** Visits a backup's entries, and rejects at the end unless its checksum is right. */
async function readBackup(backup: FileHandle, signal: AbortSignal, visit: Visitor): Promise<void> {
  await readTar(verified(contentOf(backup)), visit, { signal });
}

/** Reads all of a backup without writing anything, and throws unless this release can restore it. */
async function inspect(backup: FileHandle, signal: AbortSignal): Promise<{ head: Head; summary: Summary }> {
  let head: Head | undefined;
  let summaryText = "";
  await readBackup(backup, signal, async ({ name }, content) => {
    if (name === SUMMARY_ENTRY) summaryText = await text(content);
    if (head) return;
    if (name !== HEAD_ENTRY) throw new UserError("it is not a backup of brep");
    const fields = JSON.parse(await text(content));
    if (fields.format > FORMAT) throw new UserError(`it has format ${fields.format}, which needs a newer brep`);
    head = headSchema.parse(fields);
  });
  if (!head) throw new UserError("it is not a backup of brep");
  const summary = summarySchema.parse(JSON.parse(summaryText));
  const unknown = summary.migrations.find((name) => !MIGRATIONS.has(name));
  if (unknown !== undefined) throw new UserError(`its database needs a newer brep (migration ${unknown})`);
  return { head, summary };
}

async function flushTree(directory: string): Promise<void> {
  const entries = await readdir(directory, { withFileTypes: true });
  const limit = pLimit(FLUSHES_AT_ONCE);
  // SQLite flushes its own files, and closing another descriptor of one would release its locks.
  const files = entries.filter((entry) => entry.isFile() && !entry.name.startsWith("brep.sqlite"));
  await allFinished(files.map(({ name }) => limit(flushPath, path.join(directory, name))));
  for (const entry of entries) if (entry.isDirectory()) await flushTree(path.join(directory, entry.name));
  await flushPath(directory);
}

/** Checks a restored site as `brep check` and `brep repo verify` would. */
async function problemsOf(configFile: string): Promise<string[]> {
  const { config, problems } = readConfig(configFile);
  problems.push(...(await checkSite(config)));
  const errors = problems.filter(({ severity }) => severity === "error").map(describeProblem);
  await using site = new Site(config);
  const repository = openRepository(site);
  if (!repository || (await repository.current()).generation === "") return errors;
  await repositoryCreationRecord(repository.layout.root, config["state-dir"]).write();
  return [...errors, ...(await verifyRepository(repository, config)).errors];
}

interface RestoreOptions {
  /** An empty PostgreSQL database. SQLite is used if this is absent. */
  readonly databaseUrl?: string | undefined;
  readonly signal: AbortSignal;
}

/** Writes the site. Its configuration appears last, so that no server can start on a part of it. */
async function unpack(
  backup: FileHandle,
  { head, summary }: { head: Head; summary: Summary },
  directory: string,
  { databaseUrl: url, signal }: RestoreOptions,
): Promise<string[]> {
  const draft = path.join(directory, `.${CONFIG_NAME}`);
  const database = { stateDirectory: path.join(directory, STATE_NAME), url };
  const settings = [...head.settings, ...(url === undefined ? [] : [{ name: "database-url", value: url }])];

  async function load(loadPiece?: LoadPiece): Promise<void> {
    const tree = new TreeWriter(directory, { maxBytes: Infinity, maxEntries: Infinity, links: "any", signal });
    await readBackup(backup, signal, async (entry, content) => {
      if (entry.name.startsWith(DATABASE_PREFIX)) return loadPiece?.(entry.name, await text(content));
      const name = entry.name.slice(SITE_PREFIX.length);
      if (!entry.name.startsWith(SITE_PREFIX) || summary.withdrawn.some((gone) => isWithin(name, gone))) return;
      await tree.add({ ...entry, name }, content);
    });
    await tree.finish();
    await createFlushedFile(draft, configurationText(settings, directory), 0o600);
    await flushTree(directory);
    if (loadPiece) await creationRecordOf(database).write();
    signal.throwIfAborted();
  }

  const hasDatabase = summary.migrations.length > 0 || url !== undefined;
  const foreign = hasDatabase ? await restoreDatabase(database, summary, load) : await load();
  await rename(draft, path.join(directory, CONFIG_NAME));
  await flushPath(directory);
  return (foreign ?? []).map((table) => `the table ${table} is not brep's, and was not restored`);
}

/**
 * Restores a backup into a directory that is empty or missing. If it rejects, it has left nothing behind. Otherwise it
 * resolves to when the backup began, and to the problems that the site has on this machine or had before.
 */
export async function restoreBackup(
  file: string,
  directory: string,
  options: RestoreOptions,
): Promise<{ started: string; problems: string[] }> {
  if ((await unlessMissing(readdir(directory)))?.length) throw new UserError(`${directory} is not empty`);
  await using backup = await open(file);
  const contents = await inspect(backup, options.signal).catch((error) => {
    options.signal.throwIfAborted();
    const isExplained = error instanceof UserError || "syscall" in error;
    throw new UserError(`unable to restore ${file}: ${isExplained ? messageOf(error) : "it is altered"}`);
  });

  const isNew = await makeDirectory(directory);
  // Of two restores into one directory, only one creates this, so the other never cleans up after it.
  if (!(await makeDirectory(path.join(directory, STATE_NAME), 0o700))) throw new UserError(`${directory} is not empty`);
  const problems = await unpack(backup, contents, path.resolve(directory), options).catch(async (error) => {
    for (const name of await readdir(directory)) await rm(path.join(directory, name), { recursive: true, force: true });
    if (isNew) await rmdir(directory);
    options.signal.throwIfAborted();
    throw error;
  });
  problems.push(...(await problemsOf(path.join(directory, CONFIG_NAME)).catch((error) => [messageOf(error)])));
  return { started: contents.head.started, problems };
}
