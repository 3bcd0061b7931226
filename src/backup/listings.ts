import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { splitWords, unquote } from "../build2/protocol/words.js";
import { ownSectionOf } from "../repository/loadtab/loadtab.js";
import { parseLoadtab } from "../repository/loadtab/parse.js";
import { Layout } from "../repository/store/layout.js";
import { addSettings } from "./directories.js";
import { SITE_PREFIX } from "./format.js";
import type { Part } from "./plan.js";
import type { BackupWriter } from "./writer.js";

/** Adds the reviews at every depth, but not the hidden files of the git clone that they may lie in. */
export function addReviews(writer: BackupWriter, source: string, name: string): Promise<void> {
  if (!existsSync(source)) return addSettings(writer, source, name);
  return writer.addContents(source, name, (entry) => !entry.name.startsWith("."));
}

/** A loadtab has no escapes, so a double quote is put between single ones. */
const quoted = (text: string): string => `"${text.replaceAll('"', `"'"'"`)}"`;

/**
 * Adds the loadtab so that its caches are still found from its new place. One in the site's own `repository` moves with
 * that. Other programs write the rest, so those are named by their absolute paths.
 */
export async function addLoadtab(writer: BackupWriter, source: string, name: string, repository: Part | undefined) {
  const content = await readFile(source, "utf8").catch(() => undefined);
  if (content === undefined) return addSettings(writer, source, name);

  async function movedCache(cache: string): Promise<string> {
    const section = await ownSectionOf(cache, repository && new Layout(repository.source).served);
    if (!repository || section === undefined) return cache;
    return path.relative(path.dirname(name), path.join(new Layout(repository.name).served, section));
  }
  async function movedLine(text: string): Promise<string> {
    const [line] = parseLoadtab(text, source).lines;
    if (!line) return text;
    const cache = `cache:${quoted(await movedCache(line.cache))}`;
    // The first two words are the location and the name.
    const isCache = (word: string, index: number): boolean => index > 1 && unquote(word).startsWith("cache:");
    return splitWords(text)
      .map((word, index) => (isCache(word, index) ? cache : word))
      .join(" ");
  }
  const lines = await Promise.all(content.split(/\r\n?|\n/).map(movedLine));
  await writer.addText(SITE_PREFIX + name, lines.join("\n"));
}
