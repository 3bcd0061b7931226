import { existsSync } from "node:fs";
import path from "node:path";
import { makeDirectory, replaceFile } from "./durable.js";
import { sha256 } from "./sha256.js";

/**
 * A small file in the state directory which records that a database or repository has been created. It lets the server
 * tell lost data, as after a failed copy or with a missing mount, from a new site that has none yet.
 */
export class CreationRecord {
  readonly file: string;

  /**
   * Each `location` has its own record, so that configuring another database or repository is not reported as a loss.
   */
  constructor(
    stateDirectory: string,
    private readonly kind: string,
    private readonly location: string,
  ) {
    const digest = sha256(location).slice(0, 8);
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
