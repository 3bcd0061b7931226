import { createHash } from "node:crypto";
import { Thread } from "../../platform/process/thread.js";
import type { PageRequest } from "../page-request.js";
import type { DescribedManifest } from "./manifest.js";
import { type RenderedText, renderText } from "./markup.js";

const CACHED_CHARACTERS = 8 * 1024 * 1024;
/** Each cache entry is charged this much beyond its HTML, so that empty texts cannot fill memory. */
const ENTRY_CHARACTERS = 1024;
/** A longer text is rendered in a worker thread, which ends when it has been idle for a while. */
const SHORT_TEXT_CHARACTERS = 8 * 1024;
const THREAD_IDLE_MILLISECONDS = 10_000;

type Renderer = (...request: Parameters<typeof renderText>) => Promise<RenderedText>;

function nonBlockingRenderer(): Renderer {
  const thread = new Thread<Parameters<Renderer>, RenderedText>(new URL("markup-main.js", import.meta.url));
  let idle: NodeJS.Timeout | undefined;
  return async (text, type, options) => {
    if (text.length <= SHORT_TEXT_CHARACTERS) return renderText(text, type, options);
    return thread.ask([text, type, options]).finally(() => {
      clearTimeout(idle);
      idle = setTimeout(() => void thread.stop(), THREAD_IDLE_MILLISECONDS).unref();
    });
  };
}

/** Caches rendered texts, since a long change log takes tenths of a second. The oldest entries are evicted first. */
export function cachedRenderer(): Renderer {
  const render = nonBlockingRenderer();
  const cache = new Map<string, RenderedText>();
  let held = 0;
  return async (text, type, options) => {
    const key = createHash("sha256")
      .update(JSON.stringify([type, options]))
      .update(text)
      .digest("base64");
    const known = cache.get(key);
    if (known) return known;
    const rendered = await render(text, type, options);
    // Another request may have rendered the same text in the meantime.
    if (cache.has(key)) return rendered;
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
  const rendered = texts.flatMap(({ id, heading, source, length }) => {
    if (!source) return [];
    const options = { id, limit: isFull ? undefined : length };
    return render(source.text, source.type, options).then((text) => ({ id, heading, isFull, ...text }));
  });
  return Promise.all(rendered);
}
