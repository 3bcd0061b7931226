import { isUtf8 } from "node:buffer";
import { posix } from "node:path";
import type { Position } from "../../manifest/manifest.js";
import { checkText, nameProblem, positionAfter } from "../../manifest/text.js";
import { quote } from "../error.js";
import { FileError } from "../file-error.js";
import type { Buildfiles, PackageManifest, PackageText } from "./model.js";
import { effectiveType } from "./texts.js";

/** Gives access to a package's files. Paths are relative to the package's directory. */
export interface PackageFiles {
  /** Lists the names of the files in a directory, without its subdirectories. */
  list(directory: string): Promise<readonly string[]>;
  /** Maps each path to the file's content, or to the reason why it cannot be read, such as "is a symbolic link". */
  read(paths: readonly string[]): Promise<ReadonlyMap<string, Uint8Array | string>>;
}

type Pending = Buildfiles["references"][number] | { readonly name: string; readonly at?: undefined };

/** Puts the text of each `*-file` value and of the buildfiles into the manifest, as bpkg's `--deep` does. */
export async function inlineFiles(manifest: PackageManifest, files: PackageFiles): Promise<PackageManifest> {
  const { description, packageDescription, changes, buildfiles } = manifest;
  const { naming, pending } = await findBuildfiles(buildfiles, files);
  const pathOf = (name: string): string => `${naming}/${name}.${naming}`;
  const textPaths = [description, packageDescription, ...changes].flatMap((text) => text?.file?.path ?? []);
  const contents = await files.read([...textPaths, ...pending.map(({ name }) => pathOf(name))]);

  const textOf = (path: string, at: Position | undefined): string => {
    const content = contents.get(path) ?? "does not exist";
    if (typeof content !== "string") return decodeFile(path, content);
    throw at ? new FileError("manifest", `${quote(path)} ${content}`, at) : new FileError(path, content);
  };
  const inline = (text: PackageText): PackageText => {
    const content = text.file ? textOf(text.file.path, text.file.at) : text.text;
    if (text.file && !content) throw new FileError("manifest", `${quote(text.file.path)} is empty`, text.file.at);
    return { text: content, type: effectiveType(text) };
  };

  const texts = new Map(pending.map(({ name, at }) => [name, textOf(pathOf(name), at)]));
  const added = [...texts].filter(([name]) => name !== "bootstrap" && name !== "root");
  return {
    ...manifest,
    description: description && inline(description),
    packageDescription: packageDescription && inline(packageDescription),
    changes: changes.map(inline),
    buildfiles: {
      naming,
      bootstrap: buildfiles.bootstrap ?? texts.get("bootstrap"),
      root: buildfiles.root ?? texts.get("root"),
      others: [...buildfiles.others, ...added.map(([name, text]) => ({ name, text }))],
      references: [],
    },
  };
}

async function findBuildfiles(
  stated: Buildfiles,
  files: PackageFiles,
): Promise<{ naming: "build" | "build2"; pending: Pending[] }> {
  const naming = (await files.list("build2")).includes("bootstrap.build2") ? "build2" : "build";
  const present = await files.list(naming);
  if (!present.includes(`bootstrap.${naming}`)) throw new FileError("build/bootstrap.build", "does not exist");
  if (stated.naming && stated.naming !== naming)
    throw new FileError("manifest", `its values end in '${stated.naming}', but the package has ${naming}/`);

  const pending: Pending[] = [...stated.references];
  if (stated.bootstrap === undefined) pending.push({ name: "bootstrap" });
  if (stated.root === undefined && !present.includes(`root.${naming}`)) return { naming, pending: checked(pending) };
  if (stated.root === undefined) pending.push({ name: "root" });

  const known = new Set([...stated.others, ...stated.references].map(({ name }) => name));
  const configs = (await files.list(`${naming}/config`))
    .filter((file) => posix.extname(file) === `.${naming}`)
    .map((file) => `config/${posix.basename(file, `.${naming}`)}`)
    .filter((name) => !known.has(name))
    .sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
  return { naming, pending: checked([...pending, ...configs.map((name) => ({ name }))]) };
}

/** Checks that each buildfile's path is a valid manifest value name, since the index stores its text under it. */
function checked(pending: Pending[]): Pending[] {
  for (const { name, at } of pending) {
    const problem = nameProblem(name);
    if (problem) throw new FileError("manifest", `cannot include the buildfile ${quote(name)}: ${problem}`, at);
  }
  return pending;
}

/** Decodes a package's text file and turns its line ends into LF. Throws a `FileError` if bpkg would refuse it. */
export function decodeFile(path: string, content: Uint8Array): string {
  if (content[0] === 0xef && content[1] === 0xbb && content[2] === 0xbf) {
    const description = "starts with a byte order mark, which bpkg refuses: save it as UTF-8 without one";
    throw new FileError(path, description, { line: 1, column: 1 });
  }
  const { text, problem } = checkText(content);
  const normalized = text.replace(/\r\n?/g, "\n");
  if (!problem) return normalized;
  const advice = isUtf8(content) || problem.endsWith("UTF-8") ? "" : ": save the file as UTF-8";
  throw new FileError(path, problem + advice, positionAfter(normalized));
}

/**
 * Returns the paths that do not fit into `budget` bytes. A repeated path counts each time, as it is inlined each time.
 */
export function pastBudget(paths: readonly string[], sizeOf: (path: string) => number, budget: number): Set<string> {
  const past = new Set<string>();
  let total = 0;
  for (const path of paths) {
    if (total + sizeOf(path) > budget) past.add(path);
    else total += sizeOf(path);
  }
  return past;
}
