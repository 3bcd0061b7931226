import { readlink, rename, symlink } from "node:fs/promises";
import path from "node:path";
import { flushPath, makeDirectory } from "../../fsops/durable.js";
import { hasCode } from "../../fsops/system-error.js";
import type { Snapshot } from "../snapshot.js";
import { INDEX_FILES, type Layout, storedName } from "./layout.js";
import type { WriterDirectory } from "./writer-directory.js";

/** The symbolic link that serves an index file under `1/`, and the target that it should have. */
interface IndexLink {
  readonly file: string;
  readonly target: string;
}

export function indexLinks(layout: Layout, { sections }: Snapshot): IndexLink[] {
  return [...sections.keys()].flatMap((section) => {
    const directory = path.join(layout.served, section);
    return INDEX_FILES.map((name) => ({
      file: path.join(directory, name),
      target: path.relative(directory, path.join(layout.current, storedName(section, name))),
    }));
  });
}

/** Checks a link on disk. `other` means a wrong target, or a plain file such as `bpkg rep-create` writes. */
export async function linkState({ file, target }: IndexLink): Promise<"right" | "missing" | "other"> {
  try {
    return (await readlink(file)) === target ? "right" : "other";
  } catch (error) {
    if (hasCode(error, "ENOENT")) return "missing";
    if (hasCode(error, "EINVAL")) return "other";
    throw error;
  }
}

export async function placeLink({ file, target }: IndexLink, writerDirectory: WriterDirectory): Promise<void> {
  const draft = writerDirectory.newPath();
  await symlink(target, draft);
  await makeDirectory(path.dirname(file));
  await rename(draft, file);
  await flushPath(path.dirname(file));
}
