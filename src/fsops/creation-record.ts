import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import path from "node:path";
import { makeDirectory, replaceFile } from "./durable.js";

/**
 * A small file in the state directory which says that a database or a repository has been created. Without it, one
 * that a failed copy or a missing mount has lost would look like that of a new site.
 */
export class CreationRecord {
  readonly file: string;

  /** `location` tells apart several of one kind, so that pointing the site at another is not taken for a loss. */
  constructor(
    stateDirectory: string,
    private readonly kind: string,
    private readonly location: string,
  ) {
    const digest = createHash("sha256").update(location).digest("hex").slice(0, 8);
    this.file = path.join(stateDirectory, "created", `${kind}-${digest}`);
  }

  exists(): boolean {
    return existsSync(this.file);
  }

  async write(): Promise<void> {
    if (this.exists()) return;
    await makeDirectory(path.dirname(this.file), 0o700);
    await replaceFile(this.file, `This site has created the ${this.kind} ${this.location}.\n`);
  }
}
