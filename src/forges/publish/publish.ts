import { mkdir, mkdtemp } from "node:fs/promises";
import path from "node:path";
import { Readable } from "node:stream";
import { asStandardVersion, formatStandardVersion, type StandardVersion } from "../../build2/standard-version.js";
import type { Inbox } from "../../intake/inbox.js";
import { present } from "../../manifest/manifest.js";
import { toGraphic } from "../../manifest/text.js";
import { isoTime } from "../../manifest/time.js";
import { packTar } from "../../platform/archive/pack-tar.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { limited as limitBytes, TooLarge } from "../../platform/net/request.js";
import { labelOf } from "../../repository/release.js";
import { openCiFetcher } from "../../sources/ci-fetcher.js";
import type { SourcePackage } from "../../sources/source.js";
import type { ForgeCall, HeadEvent } from "../forge.js";
import type { Forges } from "../forges.js";
import { headsOf } from "../heads.js";
import type { ForgeParts } from "../parts.js";
import { countRequest, INTERNAL_FAILURE, isPassingFailure } from "../requests.js";
import { locationOf, type Run, updateRun } from "../run.js";
import { copyPackage } from "./package-files.js";
import { publisherOf, sectionOf, versionOfTag } from "./rules.js";

/** One tag that is being published. */
interface Publication extends ForgeCall {
  readonly forges: Forges;
  readonly inbox: Inbox;
  readonly run: Run;
  readonly tag: HeadEvent;
  readonly version: StandardVersion;
  readonly publisher: string;
}

/** A tag has no epoch, and the packages of one release can have different revisions. */
const releaseOf = (version: StandardVersion): string => formatStandardVersion({ ...version, epoch: 1, revision: 0 });

/** Submits the files in `directory` as `bdep publish` would. Resolves to a line that says what became of them. */
async function submit(publication: Publication, { manifest }: SourcePackage, directory: string): Promise<string> {
  const { forges, inbox, run, tag, version, publisher, log } = publication;
  const prefix = `${manifest.name}-${manifest.version.text}`;
  const archive = `${prefix}.tar.gz`;
  // With a fixed time, a second try makes the same archive, and so is a duplicate.
  const packed = packTar(directory, { prefix, modified: new Date("2000-01-01"), gzip: true });
  await using staged = inbox.stage();
  const content = Readable.from(limitBytes(packed, forges.config["submit-max-size"]), { objectMode: false });
  const sha256sum = await staged.receive(archive, content);
  const request = present({
    archive,
    sha256sum,
    timestamp: isoTime(Date.now()),
    "token-name": publisher,
    section: sectionOf(version),
    "author-name": tag.sender && toGraphic(tag.sender.name),
    "author-email": tag.sender && toGraphic(tag.sender.email),
    control: tag.repository.url,
    tag: toGraphic(tag.ref),
  });
  const reference = sha256sum.slice(0, 12);
  const caller = { log: log.about(reference), origin: () => new URL(run.site).origin };
  const result = await inbox.accept(staged, reference, { request }, caller);
  if (!result || result.message === "duplicate submission") return `${labelOf(manifest)} was submitted before`;
  if (result.status >= 500) throw new Error(result.message);
  if (result.status >= 400) throw new UserError(result.message);
  return result.message;
}

/** Submits the packages that have the tag's version. Resolves to a line for each. */
async function publishTag(publication: Publication): Promise<string[]> {
  const { forges, inbox, run, version, signal } = publication;
  const { config } = forges;
  // The files go into the staging area, so that they are removed after a crash.
  await using scratch = inbox.stage();
  const directory = await scratch.path();
  await using fetcher = openCiFetcher(config, directory, signal, await forges.accessOf(run, publication));
  const packages = (await fetcher.open(locationOf(run))).packages.filter(({ manifest }) => {
    const own = asStandardVersion(manifest.version.text);
    return own && releaseOf(own) === releaseOf(version);
  });
  if (!packages[0]) throw new UserError(`no package has the version ${releaseOf(version)}`);
  const checkout = path.join(directory, "checkout");
  await mkdir(checkout);
  await packages[0].fetchInto(checkout);

  const limits = { maxBytes: config["package-max-unpacked-size"], maxEntries: config["package-max-entries"], signal };
  const lines: string[] = [];
  for (const each of packages) {
    try {
      const files = await mkdtemp(path.join(directory, "package-"));
      await copyPackage(checkout, each.subdirectory, files, limits);
      lines.push(await submit(publication, each, files));
    } catch (error) {
      if (!(error instanceof UserError || error instanceof TooLarge)) throw error;
      lines.push(`${labelOf(each.manifest)} was not published: ${error.message}`);
    }
  }
  return lines;
}

/** Publishes the version tags at a run that has passed, and records the outcome for its report. */
export async function publishRun({ forges, submitInbox: inbox }: ForgeParts, run: Run, call: ForgeCall) {
  const { database, config } = forges;
  call.log.reference = run.tenant;
  const { isLast, isOver } = await countRequest(database, run);
  const heads = (await headsOf(database, run.id)).filter((head) => head.to_publish !== null);
  const lines: string[] = [];
  for (const head of heads) {
    const tag: HeadEvent = JSON.parse(head.to_publish ?? "");
    const [version, publisher] = [versionOfTag(tag.ref), publisherOf(config, tag)];
    if (!inbox || !version || publisher === undefined || run.source?.isUntrusted) continue;
    try {
      if (isOver) throw new Error("every try was interrupted");
      lines.push(...(await publishTag({ ...call, forges, inbox, run, tag, version, publisher })));
    } catch (error) {
      const isRefused = error instanceof UserError && !isPassingFailure(error);
      if (call.signal.aborted || !(isRefused || isLast)) throw error;
      if (!isRefused) call.log.error(`unable to publish ${tag.ref}: ${messageOf(error)}`);
      lines.push(`${tag.ref} was not published: ${error instanceof UserError ? error.message : INTERNAL_FAILURE}`);
    }
  }
  for (const line of lines) call.log.info(line);
  await database.transaction().execute(async (transaction) => {
    if (!(await updateRun(transaction, run, { phase: "loaded", reason: lines.join("\n") || null }))) return;
    const ofRun = transaction.updateTable("forge_heads").set({ to_publish: null }).where("run_id", "=", run.id);
    for (const { ref } of heads) await ofRun.where("ref", "=", ref).execute();
  });
}
