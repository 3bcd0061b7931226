import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { parseArgs } from "node:util";
import { inFile } from "../build2/file-error.js";
import type { Config } from "../config/config.js";
import { LockTimeout } from "../fsops/lock.js";
import { directoryProblem } from "../fsops/usable.js";
import type { HandlerResult } from "../intake/handler.js";
import { REQUEST_FILE } from "../intake/result.js";
import { parseManifest } from "../manifest/parse.js";
import { Refusal } from "../platform/errors/refusal.js";
import { DEBIAN } from "../repository/bindist/apt/address.js";
import { recordContents } from "../repository/bindist/apt/contents.js";
import { openStaging } from "../repository/bindist/staging.js";
import { install, refuseConflict } from "../repository/bindist/store.js";
import { assembleSnapshot, unpack } from "../repository/bindist/unpack.js";
import { linkLocationOf, readUpload } from "../repository/bindist/upload.js";
import { isSimulation } from "../repository/submission.js";
import { checkWithUsage } from "./arguments.js";
import type { BuiltinHandler, BuiltinParts } from "./builtin.js";

const PUBLISHED: HandlerResult = { status: 200, message: "binary distribution packages are published", remove: true };

function readArguments(args: readonly string[], config: Config): { root: string; keepPrevious: boolean } {
  const options = { "keep-previous": { type: "boolean" } } as const;
  const { values, positionals } = parseArgs({ args: [...args], options, allowPositionals: true });
  const [root = config["bindist-root"], extra] = positionals;
  if (extra !== undefined) throw new Error(`unexpected argument '${extra}'`);
  if (!root) throw new Error("name the root directory, or set bindist-root");
  return { root: path.resolve(root), keepPrevious: values["keep-previous"] ?? false };
}

export function check(args: readonly string[], config: Config): string[] {
  return checkWithUsage("bindist [--keep-previous] [ROOT]", () => {
    const { root } = readArguments(args, config);
    // Only `bindist-root` is created on demand. Any other missing root is probably a typo, and nothing would serve it.
    if (root !== config["bindist-root"] && !existsSync(root)) return [`'${root}' does not exist or is not a directory`];
    const problem = directoryProblem(root);
    return problem ? [problem] : [];
  });
}

/** Publishes the binary packages of an upload. A simulation runs every check and publishes nothing. */
export function create(args: readonly string[], { site }: BuiltinParts): BuiltinHandler {
  return async (directory, { log, signal }) => {
    const { root, keepPrevious } = readArguments(args, site.config);
    const content = await readFile(path.join(directory, REQUEST_FILE));
    const request = inFile(REQUEST_FILE, () => parseManifest(content));
    const isSimulated = isSimulation(request);
    const upload = readUpload(request);

    await using staging = await openStaging(root);
    const [unpacked, snapshot] = [staging.pathOf("unpacked"), staging.pathOf("snapshot")];
    const limits = { maxBytes: site.config["bindist-max-unpacked-size"], signal };
    const distribution = await unpack(path.join(directory, upload.archive), upload.instance, unpacked, limits);
    const location = linkLocationOf(upload, distribution);
    await refuseConflict(root, location);
    if (isSimulated) return PUBLISHED;

    await assembleSnapshot(path.join(unpacked, upload.instance), distribution.files, snapshot, signal);
    if (upload.instance === DEBIAN) await recordContents(snapshot, `${upload.name}/${upload.version}`, { log, signal });
    try {
      await install(root, location, { snapshot, staging, timestamp: upload.timestamp, keepPrevious, signal });
    } catch (error) {
      throw error instanceof LockTimeout ? new Refusal(503, "upload service is busy") : error;
    }
    return PUBLISHED;
  };
}
