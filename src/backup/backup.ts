import { closeSync, existsSync } from "node:fs";
import { link, readdir, rename, rm } from "node:fs/promises";
import path from "node:path";
import tar from "tar-stream";
import { type Config, loadConfig } from "../config/config.js";
import { flushDescriptor, flushPath, openDescriptor, writeFully } from "../fsops/durable.js";
import { UserError } from "../platform/errors/user-error.js";
import { identify, liveness } from "../platform/process/identity.js";
import { APT_KEYS_DIRECTORY } from "../repository/bindist/apt/signer.js";
import { refuseLostRepository } from "../repository/loss.js";
import { addDatabase } from "./database.js";
import { addBinaries, addMirrors, addRequests, addSettings } from "./directories.js";
import {
  CHECKSUM_ENTRY,
  CHECKSUM_PLACEHOLDER,
  FORMAT,
  HEAD_ENTRY,
  type Head,
  SUMMARY_ENTRY,
  type Summary,
  sealed,
} from "./format.js";
import { addLoadtab, addReviews } from "./listings.js";
import { type Part, planBackup, STATE_NAME } from "./plan.js";
import { addRepository } from "./repository.js";
import { BackupWriter } from "./writer.js";

const PARTIAL_PREFIX = ".brep-backup_";

/**
 * Adds the parts of a running site. Data moves one way: from a request into the binaries, the repository or the
 * database, and it is in its new place before it leaves the old one. Copying in that order therefore misses nothing.
 * The database comes last for a second reason: it must know the tokens and tenants that the other parts name.
 */
async function addSite(writer: BackupWriter, configFile: string, config: Config): Promise<void> {
  const { parts, settings, problems } = planBackup(configFile, config);
  writer.problems.push(...problems);
  const stateDirectory = config["state-dir"];
  async function addParts(kind: Part["kind"], add: typeof addSettings): Promise<void> {
    for (const part of parts) if (part.kind === kind) await add(writer, part.source, part.name);
  }
  const addState = (name: string): Promise<void> =>
    writer.addContents(path.join(stateDirectory, name), path.join(STATE_NAME, name), (entry) => entry.name[0] !== ".");

  for (const { kind, source } of parts) if (kind === "repository") refuseLostRepository(source, stateDirectory);
  const head: Head = { format: FORMAT, started: new Date().toISOString(), settings };
  await writer.addText(HEAD_ENTRY, `${JSON.stringify(head, undefined, 2)}\n`);
  await addParts("settings", addSettings);
  await addParts("reviews", addReviews);
  const repository = parts.find(({ kind }) => kind === "repository");
  await addParts("loadtab", (_, source, name) => addLoadtab(writer, source, name, repository));
  await addParts("requests", addRequests);
  await addParts("binaries", addBinaries);
  await addParts("repository", addRepository);
  await addParts("mirrors", addMirrors);
  // A key is stored before the index that is signed with it.
  await addState("repository-keys");
  await addState(APT_KEYS_DIRECTORY);
  const database = await addDatabase(writer, { stateDirectory, url: config["database-url"] });
  await addState("mail");
  const summary: Summary = { ...database, withdrawn: [...writer.withdrawn] };
  await writer.addText(SUMMARY_ENTRY, `${JSON.stringify(summary, undefined, 2)}\n`);
  await writer.addText(CHECKSUM_ENTRY, CHECKSUM_PLACEHOLDER);
}

/** Removes the unfinished files of backups that were killed. */
async function removeAbandoned(directory: string): Promise<void> {
  for (const name of await readdir(directory)) {
    if (!name.startsWith(PARTIAL_PREFIX) || liveness(name.slice(PARTIAL_PREFIX.length)) !== "ended") continue;
    await rm(path.join(directory, name), { force: true }).catch(() => undefined);
  }
}

function refuseExisting(file: string): void {
  if (existsSync(file)) throw new UserError(`${file} exists already, and is left as it is`);
}

/** Writes a backup, which appears as `file` only when it is whole and on disk. Resolves to the site's problems. */
export async function writeBackup(configFile: string, file: string, signal: AbortSignal): Promise<string[]> {
  const config = loadConfig(configFile);
  refuseExisting(file);
  const directory = path.dirname(file);
  await removeAbandoned(directory);
  const partial = path.join(directory, PARTIAL_PREFIX + (identify(process.pid) ?? process.pid));
  const descriptor = await openDescriptor(partial, "wx", 0o600);
  const pack = tar.pack();
  const writer = new BackupWriter(pack);
  const stop = (): void => pack.destroy(signal.reason);
  signal.addEventListener("abort", stop);
  addSite(writer, configFile, config).then(
    () => pack.finalize(),
    (error) => pack.destroy(error),
  );
  try {
    for await (const chunk of sealed(pack as AsyncIterable<Uint8Array>)) await writeFully(descriptor, chunk);
    await flushDescriptor(descriptor);
    signal.throwIfAborted();
    // Unlike a rename, a link cannot replace a backup that was made meanwhile. Some file systems have no links.
    await link(partial, file).catch(() => {
      refuseExisting(file);
      return rename(partial, file);
    });
    await flushPath(directory);
    return writer.problems;
  } finally {
    signal.removeEventListener("abort", stop);
    closeSync(descriptor);
    await rm(partial, { force: true });
  }
}
