import { readlinkSync } from "node:fs";
import path from "node:path";
import { hasCode } from "../../fsops/system-error.js";

const MAX_LINKS = 40;

export interface Tree {
  readonly root: string;
  /** The path of `root` inside the sandbox, which absolute links made by a build begin with. It defaults to `root`. */
  readonly seenAs?: string;
}

function linkTarget(file: string): string | undefined {
  try {
    return readlinkSync(file);
  } catch (error) {
    if (hasCode(error, "EINVAL", "ENOENT", "ENOTDIR", "ENAMETOOLONG")) return undefined;
    throw error;
  }
}

/**
 * Follows a path from the root step by step, as the kernel would, and gives it without links or `..`. The result is
 * `undefined` if any step leaves the tree. The path need not exist.
 */
export function resolveWithin({ root, seenAs = root }: Tree, relative: string): string | undefined {
  const remaining = relative.split("/");
  let reached: string[] = [];
  let links = 0;
  for (let step = remaining.shift(); step !== undefined; step = remaining.shift()) {
    if (step === "" || step === ".") continue;
    if (step === "..") {
      if (reached.pop() === undefined) return undefined;
      continue;
    }
    let target = linkTarget(path.join(root, reached.join("/"), step));
    if (target === undefined) {
      reached.push(step);
      continue;
    }
    if (++links > MAX_LINKS) return undefined;
    if (path.isAbsolute(target)) {
      if (!`${target}/`.startsWith(`${seenAs}/`)) return undefined;
      target = target.slice(seenAs.length);
      reached = [];
    }
    remaining.unshift(...target.split("/"));
  }
  return reached.join("/");
}
