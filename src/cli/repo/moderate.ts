import path from "node:path";
import { openPrerequisites } from "../../builtin/publish/prerequisites.js";
import { publishWarnings } from "../../builtin/publish/warnings.js";
import type { Config } from "../../config/config.js";
import { acquireLock } from "../../fsops/lock.js";
import { listSettled } from "../../intake/listing.js";
import { readStoredRequest, readStoredResult } from "../../intake/stored.js";
import { valueOf } from "../../manifest/manifest.js";
import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { publish } from "../../repository/publish.js";
import { labelOf } from "../../repository/release.js";
import { releasesNamed } from "../../repository/snapshot.js";
import { readSubmission } from "../../repository/submission.js";
import { operator } from "../../site/audit/entry.js";
import { printColumns } from "../columns.js";
import { type ConfigOption, withRepository } from "./open.js";

const LOCK_SECONDS = 90;

function dataDirectory(config: Config): string {
  if (config["submit-data"] !== undefined) return config["submit-data"];
  throw new UserError("no submissions are queued: submit-data is not set");
}

/** Returns the request manifest of a submission that awaits approval: one that was accepted and is no simulation. */
async function queuedRequest(directory: string) {
  const { request } = await readStoredRequest(directory);
  const isAccepted = ((await readStoredResult(directory))?.status ?? 500) < 400;
  return isAccepted && valueOf(request, "simulate") === undefined ? request : undefined;
}

/** Runs `decide` on a queued submission, and removes it if that succeeds. A lock keeps a second moderator out. */
async function finish(
  config: Config,
  reference: string,
  decide: (directory: string) => Promise<string[]>,
): Promise<void> {
  const data = dataDirectory(config);
  const directory = path.join(data, reference);
  const requireQueued = async (): Promise<void> => {
    if (/^[\da-f]{12}$/.test(reference) && (await queuedRequest(directory))) return;
    throw new UserError(`no queued submission has the reference ${reference}; see 'brep repo list --queued'`);
  };
  await requireQueued();
  await using lock = await acquireLock(path.join(data, `.${reference}`), LOCK_SECONDS);
  await requireQueued();
  const lines = await decide(directory).catch((error) => {
    throw error instanceof Refusal ? new UserError(`${error.message}\n${reference} stays queued`) : error;
  });
  await lock.remove(directory);
  console.log(lines.map(escapeControls).join("\n"));
}

export const approve = (reference: string, options: ConfigOption): Promise<void> =>
  withRepository(options, (repository, site) =>
    finish(site.config, reference, async (directory) => {
      const submission = await readSubmission(directory, site.config);
      // The package may be published already, if an earlier approval was interrupted before it removed the submission.
      const namesakes = releasesNamed(await repository.current(), submission.manifest.name);
      const release =
        namesakes.find(({ sha256sum }) => sha256sum === submission.sha256sum) ??
        (await publish(
          repository,
          { ...submission, approver: operator("approval") },
          site.config["repository-section"],
        ));
      const parts = { config: site.config, repository, prerequisites: openPrerequisites(site) };
      const notes = await publishWarnings(parts, release, submission);
      return [`package is published: ${labelOf(release)}`, ...notes];
    }),
  );

export const reject = (reference: string, options: ConfigOption): Promise<void> =>
  withRepository(options, (_, { config }) =>
    finish(config, reference, async (directory) => [
      `rejected ${valueOf((await readStoredRequest(directory)).request, "archive")}`,
    ]),
  );

export async function listQueued(config: Config): Promise<void> {
  const rows = [["REFERENCE", "ARCHIVE", "SECTION", "SUBMITTED", "AUTHOR", "TOKEN"]];
  for (const { reference, directory, settled } of await listSettled(dataDirectory(config), "kept")) {
    const request = await queuedRequest(directory);
    if (!request) continue;
    const value = (name: string): string => valueOf(request, name) || "-";
    const submitter = [value("author-email"), value("token-name")];
    rows.push([reference, value("archive"), value("section"), isoTime(settled), ...submitter]);
  }
  printColumns(rows);
}
