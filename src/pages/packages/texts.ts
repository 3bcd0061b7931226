import { createHash } from "node:crypto";
import type { PageRequest } from "../page-request.js";
import type { DescribedManifest } from "./manifest.js";
import { type RenderedText, renderText } from "./markup.js";

const CACHED_CHARACTERS = 8 * 1024 * 1024;
/** Each cache entry is charged this much beyond its HTML, so that empty texts cannot fill memory. */
const ENTRY_CHARACTERS = 1024;

/** Caches rendered texts, since a long change log takes tenths of a second. The oldest entries are evicted first. */
export function cachedRenderer(): typeof renderText {
  const cache = new Map<string, RenderedText>();
  let held = 0;
  return (text, type, options) => {
    const key = createHash("sha256")
      .update(JSON.stringify([type, options]))
      .update(text)
      .digest("base64");
    const known = cache.get(key);
    if (known) return known;
    const rendered = renderText(text, type, options);
    cache.set(key, rendered);
    held += rendered.html.length + ENTRY_CHARACTERS;
    for (const [oldKey, { html }] of cache) {
      if (held <= CACHED_CHARACTERS) break;
      cache.delete(oldKey);
      held -= html.length + ENTRY_CHARACTERS;
    }
    return rendered;
  };
}

/** Renders a package's descriptions and changes. Without `f=full`, each is cut at its configured length. */
export function textsOf(request: PageRequest, { description, packageDescription, changes }: DescribedManifest) {
  const { config } = request;
  const texts = [
    { id: "description", heading: "Description", source: description, length: config["package-description"] },
    {
      id: "packaging",
      heading: "Package description",
      source: packageDescription,
      length: config["package-description"],
    },
    { id: "changes", heading: "Changes", source: changes, length: config["package-changes"] },
  ];
  const { isFull } = request;
  const render = request.parts.renderText;
  return texts.flatMap(({ id, heading, source, length }) =>
    source
      ? { id, heading, isFull, ...render(source.text, source.type, { id, limit: isFull ? undefined : length }) }
      : [],
  );
}
