import { mkdir, mkdtemp, rm } from "node:fs/promises";
import path from "node:path";
import { quote } from "../../build2/error.js";
import { allocationLimit, withinLimit } from "./directory-limit.js";
import type { Git } from "./git.js";

/** What `.gitattributes` asks a checkout to do with a file. */
interface CheckoutRule {
  /** Whether the checked-out file may differ from the stored one in line endings, `$Id$` or encoding. */
  readonly isConverted: boolean;
  readonly isLfs: boolean;
}

/** This is enough for `git check-attr` to print four attributes for each file of the largest allowed commit. */
const MAX_OUTPUT_BYTES = 160 * 1024 * 1024;

/**
 * Applies a commit's `.gitattributes` by loading the commit into a temporary git index. No filter program can run,
 * because filters are defined in git's configuration, which a fetched repository cannot change.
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

  /** Finds what a checkout does to each path. Files that it would leave unchanged are not in the result. */
  async checkoutRules(paths: readonly string[]): Promise<Map<string, CheckoutRule>> {
    // With LF as the native line ending, `text` changes a file only together with `eol=crlf`.
    const args = ["check-attr", "--cached", "-z", "--stdin", "eol", "ident", "working-tree-encoding", "filter"];
    const call = { env: this.env, input: nullTerminated(paths), outputLimit: MAX_OUTPUT_BYTES };
    const output = await this.git.run(args, "cannot read .gitattributes", call);
    const checkoutRules = new Map<string, CheckoutRule>();
    for (const [, file = "", name, value] of output.toString().matchAll(/([^\0]+)\0([^\0]+)\0([^\0]*)\0/gy)) {
      if (value === "unspecified" || value === "unset") continue;
      const { isConverted = false, isLfs = false } = checkoutRules.get(file) ?? {};
      if (name === "filter") {
        if (value === "lfs") checkoutRules.set(file, { isConverted, isLfs: true });
      } else if (name !== "eol" || value === "crlf") checkoutRules.set(file, { isConverted: true, isLfs });
    }
    return checkoutRules;
  }

  /** Converts files as a checkout would, and maps each path to a temporary file that lasts until disposal. */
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
