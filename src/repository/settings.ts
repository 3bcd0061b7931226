import { isUtf8 } from "node:buffer";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { parseRepositoriesManifest, type RepositoriesManifest } from "../build2/repositories-manifest.js";
import { unlessMissing } from "../fsops/system-error.js";
import { type Manifest, ManifestError, valueOf } from "../manifest/manifest.js";
import { parseManifestList, parsePositionedManifestList } from "../manifest/parse.js";
import { serializeManifestList } from "../manifest/serialize.js";
import { UserError } from "../platform/errors/user-error.js";
import { redirectLinks } from "./mirror/links.js";
import { type Layout, REPOSITORIES } from "./store/layout.js";

const HEADER_NAMES = ["min-bpkg-version", "compression"];
const NAMES = [
  "role",
  "location",
  "type",
  "trust",
  "fragment",
  "summary",
  "description",
  "url",
  "email",
  "certificate",
];

/** A section's settings file, which is a `repositories.manifest` that the operator wrote. */
export interface Settings {
  readonly file: string;
  readonly content: Buffer;
  readonly manifest: RepositoriesManifest;
}

export const settingsFile = (layout: Layout, section: string): string =>
  path.join(layout.settings, section, REPOSITORIES);

/** Reads a settings file, or throws a `UserError`. Unlike bpkg, it refuses unknown names, to catch misspellings. */
export async function readSettingsFile(file: string): Promise<Settings | undefined> {
  const content = await unlessMissing(readFile(file));
  if (!content) return undefined;
  try {
    const pairs = parsePositionedManifestList(content).flatMap((manifest) => manifest.pairs);
    const unknown = pairs.find(({ name }) => !NAMES.includes(name) && !HEADER_NAMES.includes(name));
    if (unknown) throw new ManifestError(`unknown name '${unknown.name}'`, unknown.nameAt);
    return { file, content, manifest: parseRepositoriesManifest(content) };
  } catch (error) {
    throw error instanceof ManifestError ? new UserError(error.in(file)) : error;
  }
}

/** Reads a section's own settings file, and falls back to that of the whole repository. */
export async function readSettings(layout: Layout, section: string): Promise<Settings | undefined> {
  return (await readSettingsFile(settingsFile(layout, section))) ?? readSettingsFile(settingsFile(layout, ""));
}

const isHeader = (manifest: Manifest): boolean => HEADER_NAMES.includes(manifest[0]?.[0] ?? "");
const isBase = (manifest: Manifest): boolean => !isHeader(manifest) && (valueOf(manifest, "role") ?? "base") === "base";

/** Returns the `repositories.manifest` to publish, which is the settings with their certificate set to this one. */
export function withCertificate(settings: Omit<Settings, "file"> | undefined, certificate: string | undefined): string {
  const content = settings?.content ?? Buffer.from(": 1\n");
  // The bytes are kept if bpkg can read them, so that the checksum in an imported index stays valid.
  const isReadable = isUtf8(content) && !content.toString().startsWith("\ufeff");
  if (isReadable && settings?.manifest.certificate === certificate) return content.toString();

  const manifests = parseManifestList(content);
  if (!manifests.some(isBase)) manifests.push([]);
  const own: Manifest = certificate === undefined ? [] : [["certificate", certificate]];
  return serializeManifestList(
    manifests.map((manifest) =>
      isBase(manifest) ? [...manifest.filter(([name]) => name !== "certificate"), ...own] : manifest,
    ),
  );
}

/** Returns the `repositories.manifest` to publish for a section. Its links lead to the site's mirrors. */
export async function sectionManifest(
  layout: Layout,
  section: string,
  certificate: string | undefined,
): Promise<string> {
  const text = withCertificate(await readSettings(layout, section), certificate);
  return redirectLinks(text, { path: `1/${section}`, mirrors: layout.mirrors, certificate });
}
