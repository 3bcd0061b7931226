import { mkdir, mkdtemp, rm } from "node:fs/promises";
import path from "node:path";
import { quote } from "../../build2/error.js";
import { allocationLimit, withinLimit } from "./directory-limit.js";
import type { Git } from "./git.js";

/** What `.gitattributes` asks a checkout to do with a file. */
export interface Treatment {
  /** Its line endings, `$Id$` or encoding may differ from what is stored. */
  readonly isConverted: boolean;
  readonly isLfs: boolean;
}

/** Four lines for each file of the largest commit that can be listed. */
const MAX_OUTPUT_BYTES = 160 * 1024 * 1024;

/**
 * A commit in a temporary index, from which git reads the commit's attribute files and applies them. A filter program
 * has to be defined in git's configuration, which no repository can add to, so none runs.
 */
export class Attributes implements AsyncDisposable {
  private readonly workTree: string;
  private readonly env: Readonly<Record<string, string>>;

  private constructor(
    private readonly git: Git,
    private readonly directory: string,
  ) {
    this.workTree = path.join(directory, "files");
    this.env = {
      GIT_DIR: path.resolve(git.directory),
      GIT_INDEX_FILE: path.join(directory, "index"),
      GIT_WORK_TREE: this.workTree,
      GIT_ATTR_NOSYSTEM: "1",
    };
  }

  static async open(git: Git, commit: string): Promise<Attributes> {
    const attributes = new Attributes(git, await mkdtemp(path.resolve(git.directory, "checkout-")));
    await mkdir(attributes.workTree);
    await git.run(["read-tree", commit], `cannot check out commit ${commit}`, { env: attributes.env });
    return attributes;
  }

  /** By path. Files that are checked out as they are stored are left out. */
  async treatments(paths: readonly string[]): Promise<Map<string, Treatment>> {
    // With LF as the native line ending, `text` changes a file only together with `eol=crlf`.
    const args = ["check-attr", "--cached", "-z", "--stdin", "eol", "ident", "working-tree-encoding", "filter"];
    const call = { env: this.env, input: nullTerminated(paths), outputLimit: MAX_OUTPUT_BYTES };
    const output = await this.git.run(args, "cannot read .gitattributes", call);
    const treatments = new Map<string, Treatment>();
    for (const [, file = "", name, value] of output.toString().matchAll(/([^\0]+)\0([^\0]+)\0([^\0]*)\0/gy)) {
      if (value === "unspecified" || value === "unset") continue;
      const { isConverted = false, isLfs = false } = treatments.get(file) ?? {};
      if (name === "filter") {
        if (value === "lfs") treatments.set(file, { isConverted, isLfs: true });
      } else if (name !== "eol" || value === "crlf") treatments.set(file, { isConverted: true, isLfs });
    }
    return treatments;
  }

  /** Has git convert files, under names of its own. Resolves to where each path's content lies until disposal. */
  async convert(paths: readonly string[], maxBytes: number, signal: AbortSignal): Promise<Map<string, string>> {
    const [first, second] = paths;
    if (first === undefined) return new Map();
    const message = `.gitattributes makes ${quote(first)}${second ? " and other files" : ""} larger than ${maxBytes} bytes`;
    const output = await withinLimit({ directory: this.workTree, maxBytes, message, signal }, (signal) =>
      this.git.run(["-C", this.workTree, "checkout-index", "--temp", "-z", "--stdin"], "cannot apply .gitattributes", {
        env: { ...this.env, ...allocationLimit(maxBytes) },
        input: nullTerminated(paths),
        outputLimit: MAX_OUTPUT_BYTES,
        signal,
      }),
    );
    const lines = output.toString().matchAll(/([^\t]+)\t([^\0]+)\0/gy);
    return new Map(Array.from(lines, ([, name = "", file = ""]) => [file, path.join(this.workTree, name)]));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return rm(this.directory, { recursive: true, force: true });
  }
}

const nullTerminated = (paths: readonly string[]): string => paths.map((each) => `${each}\0`).join("");
