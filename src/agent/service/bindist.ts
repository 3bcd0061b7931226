import { createWriteStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { present } from "../../manifest/manifest.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { packTar } from "../../platform/archive/pack-tar.js";
import type { SuccessfulBuild } from "../build/build.js";
import type { Distribution } from "../build/distributions.js";

export const UPLOAD_TYPE = "bindist";

/** Adds a manifest to the directory of a distribution's files, and packs it as the `bindist` upload handler expects. */
export async function packUpload(
  { instance, architecture, system, systemVersion, files }: Distribution,
  { source }: SuccessfulBuild,
  directory: string,
  archive: string,
): Promise<void> {
  const head = present([
    ["distribution", instance],
    ["architecture", architecture],
    ["os-release-name-id", system.id],
    ["os-release-version-id", system.version],
    ["package-name", source.name],
    ["package-version", source.version],
    ["package-system-version", systemVersion],
  ]);
  const entries = files.map(({ type, file, systemName }) =>
    present([
      ["package-file-type", type],
      ["package-file-path", path.basename(file)],
      ["package-file-system-name", systemName],
    ]),
  );
  await writeFile(path.join(directory, "bindist-result.manifest"), serializeManifestList([head, ...entries]));
  await pipeline(packTar(directory, { prefix: instance }), createWriteStream(archive));
}
