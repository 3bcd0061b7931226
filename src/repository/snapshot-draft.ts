import { constants } from "node:fs";
import { copyFile, link } from "node:fs/promises";
import path from "node:path";
import { describeCertificate } from "../build2/certificate.js";
import { makeDirectory } from "../fsops/durable.js";
import { type Action, type Actor, type AuditEntry, auditEntry, type Details } from "../site/audit/entry.js";
import { compareReleases, isYanked, labelOf, type Release, type Yank, type YankedRelease } from "./release.js";
import type { RemovedArchive, RepositoryState, Snapshot } from "./snapshot.js";
import { insertSorted, removeSorted } from "./sorted.js";
import type { Layout } from "./store/layout.js";
import type { WriterDirectory } from "./store/writer-directory.js";

/** An editable copy of a snapshot, which collects changes until they are committed. Callers check the rules. */
export class SnapshotDraft implements RepositoryState {
  readonly releases: Release[];
  readonly yanked: YankedRelease[];
  readonly sections: Map<string, string>;
  owners: ReadonlyMap<string, string>;
  removed: readonly RemovedArchive[];
  certificate: string | undefined;

  /** The number of edits so far, which shows whether a change has touched the draft. */
  edits = 0;
  readonly changedSections = new Set<string>();
  /** Maps the final path of each new archive to its staged file in the writer's directory. */
  readonly addedArchives = new Map<string, string>();
  readonly deletions = new Set<string>();
  /** What the commit adds to the audit log. */
  readonly entries: AuditEntry[] = [];

  constructor(
    readonly base: Snapshot,
    private readonly layout: Layout,
    private readonly writerDirectory: WriterDirectory,
  ) {
    this.releases = [...base.releases];
    this.yanked = [...base.yanked];
    this.sections = new Map(base.sections);
    this.owners = base.owners;
    this.removed = base.removed;
    this.certificate = base.certificate;
  }

  /** Stages an archive that the commit will move to `servedPath`. Use `link` only if `source` will never change. */
  async stage(source: string, servedPath: string, how: "link" | "copy"): Promise<void> {
    const file = path.join(this.layout.served, servedPath);
    const staged = this.writerDirectory.newPath();
    const copy = (): Promise<void> => copyFile(source, staged, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
    await (how === "link" ? link(source, staged).catch(copy) : copy());
    await makeDirectory(path.dirname(file));
    this.deletions.delete(file);
    this.addedArchives.set(file, staged);
    this.edits++;
  }

  deleteArchive(servedPath: string): void {
    this.deletions.add(path.join(this.layout.served, servedPath));
    this.edits++;
  }

  /** Adds a release to the index or, if it is yanked, to the list of those. */
  add(release: Release): void {
    insertSorted(isYanked(release) ? this.yanked : this.releases, release, compareReleases);
    this.touch(release.section);
  }

  /** Removes a release, whether listed or yanked, without deleting its archive. */
  unlist(release: Release): void {
    removeSorted(isYanked(release) ? this.yanked : this.releases, release, compareReleases);
    this.touch(release.section);
  }

  /** Takes a release out of the index, and keeps it with its archives. */
  yank(release: Release, yank: Yank): void {
    const yanked: YankedRelease = { ...release, yank };
    this.unlist(release);
    this.add(yanked);
  }

  /** Adds an entry to the audit log, which is committed together with the draft's other edits. */
  log(actor: Actor, action: Action, subject: Release | string, details?: Details): void {
    if (typeof subject === "string") this.entries.push(auditEntry(actor, action, subject, details));
    else
      this.log(actor, action, labelOf(subject), { section: subject.section, ...details, sha256sum: subject.sha256sum });
    this.edits++;
  }

  recordRemoved(archive: RemovedArchive): void {
    if (!this.removed.some(({ sha256sum }) => sha256sum === archive.sha256sum))
      this.removed = [...this.removed, archive];
    this.edits++;
  }

  setOwner(key: string, owner: string | undefined, actor: Actor): void {
    const previous = this.owners.get(key);
    if (owner === previous) return;
    const owners = new Map(this.owners);
    if (owner === undefined) owners.delete(key);
    else owners.set(key, owner);
    this.owners = owners;
    this.log(actor, "owner", key, { owner, previous });
  }

  /** Sets a section's `repositories.manifest`. `undefined` removes the section, which must have no releases. */
  setSection(name: string, repositories: string | undefined): void {
    if (this.sections.get(name) === repositories) return;
    if (repositories === undefined) this.sections.delete(name);
    else this.sections.set(name, repositories);
    this.touch(name);
  }

  /** Sets the certificate. The sections' `repositories.manifest` files must then be set to match. */
  setCertificate(certificate: string | undefined, actor: Actor): void {
    if (certificate === this.certificate) return;
    const [fingerprint = "none", previous] = [certificate, this.certificate].map(
      (pem) => pem && describeCertificate(pem).fingerprint,
    );
    this.certificate = certificate;
    this.log(actor, "certificate", fingerprint, { previous });
  }

  /** Marks every section as changed, so that the commit writes all index files again. */
  rewriteAll(): void {
    for (const name of this.sections.keys()) this.touch(name);
  }

  toSnapshot(generation: string): Snapshot {
    const { releases, yanked, sections, owners, removed, certificate } = this;
    return { generation, releases, yanked, sections, owners, removed, certificate };
  }

  private touch(section: string): void {
    this.changedSections.add(section);
    this.edits++;
  }
}
