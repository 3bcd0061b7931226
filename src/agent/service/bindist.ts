import { createWriteStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import type { Manifest } from "../../manifest/manifest.js";
import { serializeManifestList } from "../../manifest/serialize.js";
import { packTar } from "../../platform/archive/pack-tar.js";
import type { Artifact } from "../build/artifact.js";
import type { SuccessfulBuild } from "../build/build.js";

export const UPLOAD_TYPE = "bindist";
/** The kind of distribution, and the name of the directory that the uploaded archive holds. */
export const INSTANCE = "archive";

/** Adds a manifest to the artifact's directory and packs it as the `bindist` upload handler expects. */
export async function packUpload(
  artifact: Artifact,
  { source, environmentInfo }: SuccessfulBuild,
  file: string,
): Promise<void> {
  const entry = (type: string, location: string): Manifest => [
    ["package-file-type", type],
    ["package-file-path", path.basename(location)],
  ];
  const distribution: Manifest = [
    ["distribution", INSTANCE],
    ["os-release-name-id", environmentInfo.system.id],
    ["os-release-version-id", environmentInfo.system.version],
    ["package-name", source.name],
    ["package-version", source.version],
  ];
  const files = [
    entry("tar.gz", artifact.archive),
    entry("sig", artifact.signature),
    entry("intoto.jsonl", artifact.provenance),
  ];
  const directory = path.dirname(artifact.archive);
  await writeFile(path.join(directory, "bindist-result.manifest"), serializeManifestList([distribution, ...files]));
  await pipeline(packTar(directory, { prefix: INSTANCE }), createWriteStream(file));
}
