import { copyFile, cp, rename, rm, writeFile } from "node:fs/promises";
import path from "node:path";
import type { OperationResult } from "../../build2/protocol/result.js";
import { makeDirectory } from "../../fsops/durable.js";
import type { Artifact } from "../build/artifact.js";
import { provenanceFile, signatureFile } from "../signing/sign.js";

/** The directory that gets the logs and artifacts of `brep build`. */
export class Output {
  constructor(readonly directory: string) {}

  async create(): Promise<void> {
    // A newly created output directory is hidden from git, or the next build would see uncommitted changes.
    if (await makeDirectory(this.directory)) await writeFile(path.join(this.directory, ".gitignore"), "*\n");
  }

  /** Removes an earlier run's log, artifact and distribution packages for this package, which could be mistaken for this run's. */
  async removeEarlier(name: string, artifactName: string): Promise<void> {
    const archive = path.join(this.directory, artifactName);
    for (const file of [this.logOf(name), archive, signatureFile(archive), provenanceFile(archive)]) {
      await rm(file, { force: true });
    }
    await rm(this.packagesOf(name), { recursive: true, force: true });
  }

  async saveLog(name: string, operations: readonly OperationResult[]): Promise<string> {
    const text = operations.map(({ name, status, log }) => `== ${name}: ${status}\n${log}`).join("\n");
    await writeFile(this.logOf(name), text);
    return this.logOf(name);
  }

  /** Copies an artifact here. The archive is copied last, so that it never exists without its signature. */
  async saveArtifact({ archive, signature, provenance }: Artifact): Promise<string> {
    for (const file of [signature, provenance, archive]) {
      const temporary = path.join(this.directory, `.${path.basename(file)}`);
      await copyFile(file, temporary);
      await rename(temporary, path.join(this.directory, path.basename(file)));
    }
    return path.join(this.directory, path.basename(archive));
  }

  /** Copies a directory of distribution packages here, where it appears whole. */
  async savePackages(name: string, directory: string): Promise<void> {
    const temporary = path.join(this.directory, `.${name}.packages`);
    await rm(temporary, { recursive: true, force: true });
    await cp(directory, temporary, { recursive: true });
    await rename(temporary, this.packagesOf(name));
  }

  private packagesOf(name: string): string {
    return path.join(this.directory, `${name}.packages`);
  }

  private logOf(name: string): string {
    return path.join(this.directory, `${name}.log`);
  }
}
