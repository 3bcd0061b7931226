import { readFile } from "node:fs/promises";
import path from "node:path";
import { certificateProblem } from "../../build2/certificate.js";
import type { Config } from "../../config/config.js";
import { sha256 } from "../../fsops/sha256.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { indexPieces, signatureManifest } from "../index-format.js";
import { repositoryUrls } from "../location.js";
import { allArchivePaths, archivePath, isYanked, labelOf, newRelease, type Release } from "../release.js";
import type { Repository } from "../repository.js";
import { allStored, type Snapshot } from "../snapshot.js";
import { readAuditFiles } from "../store/audit-files.js";
import { PACKAGES, REPOSITORIES, SIGNATURE } from "../store/layout.js";
import { ArchiveInspector, type Inspection, listArchives } from "./scan.js";

interface Verdict {
  readonly checked: number;
  /** Errors are the problems that would make bpkg, or the next publish, fail. */
  readonly errors: string[];
  readonly warnings: string[];
}

function releaseProblem(release: Release, inspection: Inspection | undefined): string | undefined {
  if (!inspection) return `the archive of ${labelOf(release)} is missing`;
  if ("problem" in inspection) return inspection.problem;
  const { sha256sum, values } = inspection.archive;
  if (sha256sum !== release.sha256sum) return "its checksum is not the one in the index";
  return newRelease(release, values).entry.equals(release.entry)
    ? undefined
    : "its entry in the index differs from its manifest; run 'brep repo reindex'";
}

/** Reads the index files through their links, as a web server would, and reports those with the wrong content. */
async function indexProblems(
  { layout, keys }: Repository,
  { sections, releases, certificate }: Snapshot,
): Promise<string[]> {
  const problems: string[] = [];
  const key = await (certificate === undefined ? undefined : keys.find(certificate))?.catch((error) => {
    problems.push(messageOf(error));
    return undefined;
  });
  for (const [section, repositories] of sections) {
    const index = Buffer.concat(indexPieces(releases, section, repositories));
    const expected = new Map([
      [REPOSITORIES, Buffer.from(repositories)],
      [PACKAGES, index],
    ]);
    if (key || certificate === undefined) expected.set(SIGNATURE, Buffer.from(signatureManifest(sha256(index), key)));
    for (const [name, content] of expected) {
      const actual = await unlessMissing(readFile(path.join(layout.served, section, name)));
      if (actual?.equals(content)) continue;
      const wrong = name === SIGNATURE ? `does not match ${PACKAGES}` : "was altered";
      problems.push(`${path.join(section, name)}: it ${actual ? wrong : "is missing"}; run 'brep repo reindex'`);
    }
  }
  return problems;
}

/** Reads every archive and checks the index, the signature, the certificate and the audit log. */
export async function verifyRepository(repository: Repository, config: Config): Promise<Verdict> {
  const { served, root } = repository.layout;
  if ((await repository.current()).generation === "") throw new UserError(`${root} holds no repository yet`);
  const inspector = new ArchiveInspector(served);
  const inspect = (snapshot: Snapshot) => inspector.inspectAll(allStored(snapshot).map(archivePath));
  await inspect(await repository.current());

  // The second pass holds the write lock, so that a publish in progress is not mistaken for damage.
  return repository.change(async ({ base: snapshot }) => {
    const { sections, certificate } = snapshot;
    const releases = allStored(snapshot);
    const inspections = await inspect(snapshot);
    const errors = await indexProblems(repository, snapshot);
    const refusal = certificate && certificateProblem(certificate, repositoryUrls(config, sections.keys()));
    if (refusal) errors.push(refusal);
    const warnings: string[] = [];
    for (const release of releases) {
      const inspection = inspections.get(archivePath(release));
      const obsolete = inspection && "archive" in inspection && inspection.archive.obsolete;
      if (obsolete && !isYanked(release)) warnings.push(`${archivePath(release)}: ${obsolete}; publish a new revision`);
      const problem = releaseProblem(release, inspection);
      if (problem) errors.push(`${archivePath(release)}: ${problem}`);
    }
    const listed = new Set(releases.flatMap(allArchivePaths));
    const strays = (await listArchives(served)).filter((file) => !listed.has(file));
    for (const file of strays) warnings.push(`${file}: it is not in the index`);
    for await (const _ of readAuditFiles(repository.layout, (damage) => warnings.push(damage)));
    return { checked: releases.length, errors, warnings };
  });
}
