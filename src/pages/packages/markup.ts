import markdownIt, { type Token } from "markdown-it";
import { textFormat } from "../../build2/package/texts.js";

/** A description or change log as safe HTML. */
export interface RenderedText {
  readonly html: string;
  /** Whether the text goes on after this. */
  readonly cut: boolean;
}

export interface TextOptions {
  /** Keeps the text's anchors apart from the page's own and from another text's. */
  readonly id: string;
  /** Characters to show. Markdown is cut at the end of the block that reaches them. */
  readonly limit?: number | undefined;
}

/** Rendering blocks the server, so even a full page shows no more than this. */
const MOST_CHARACTERS = 256 * 1024;

// Little text can make much HTML: a table fills its short rows with cells, and each use of a reference repeats its
// address. A text that goes past these limits is shown unrendered.
const MOST_BLOCK_TOKENS = 100_000;
const MOST_LINK_CHARACTERS = 1024 * 1024;

class TooComplex extends Error {}

/** Tags that READMEs use for layout. They are dropped; any other tag, as in `vector<int>`, is shown as text. */
const LAYOUT_TAG =
  /<\/?(?:a|b|br|center|code|details|div|em|h[1-6]|hr|i|img|kbd|li|ol|p|picture|source|span|strong|su[bp]|summary|t[dhr]|table|tbody|thead|ul)(?:\s[^<>]*)?\/?>/gi;

// HTML is recognized only so that the rules below can take it out: none of it reaches the page.
const markdown = markdownIt({ html: true, linkify: true });
const { escapeHtml, unescapeAll } = markdown.utils;
markdown.linkify.set({ fuzzyLink: false });
markdown.block.State = class extends markdown.block.State {
  override push(type: string, tag: string, nesting: Token["nesting"]): Token {
    if (this.tokens.length >= MOST_BLOCK_TOKENS) throw new TooComplex();
    return super.push(type, tag, nesting);
  }
};

function parseWithinLimits(source: string): Token[] | undefined {
  try {
    const tokens = markdown.parse(source, {});
    const attributes = tokens.flatMap((token) => token.children ?? []).flatMap((child) => child.attrs ?? []);
    const length = attributes.reduce((sum, [, value]) => sum + String(value).length, 0);
    return length <= MOST_LINK_CHARACTERS ? tokens : undefined;
  } catch (error) {
    if (error instanceof TooComplex) return undefined;
    throw error;
  }
}

function withoutComments(html: string): string {
  return html.replace(/<!--.*?(?:-->|$)/gs, "");
}

function textOfHtml(token: Token | undefined): string {
  const text = withoutComments(token?.content ?? "").replace(LAYOUT_TAG, (tag) => (/^<br/i.test(tag) ? " " : ""));
  return escapeHtml(text.replace(/&#?\w{1,32};/g, (entity) => unescapeAll(entity)));
}

markdown.renderer.rules.html_inline = (tokens, index) => textOfHtml(tokens[index]);
markdown.renderer.rules.html_block = (tokens, index) => {
  const text = textOfHtml(tokens[index]).trim();
  return text && `<p>${text}</p>\n`;
};
// An image would tell another site who reads the page, so its description stands in for it.
markdown.renderer.rules.image = (tokens, index) => escapeHtml(plainText(tokens[index]) || "image");

function plainText(token: Token | undefined): string {
  const shown = token?.children?.filter((child) => child.type === "text" || child.type === "code_inline") ?? [];
  return shown.map((child) => child.content).join("");
}

/** Leaves only links that lead somewhere from here: the package's other files are not served. */
function confineLink(link: Token, id: string): void {
  const address = String(link.attrGet("href"));
  if (address.startsWith("#")) link.attrSet("href", `#${id}-${address.slice(1).toLowerCase()}`);
  else if (/^(?:https?:\/\/|mailto:)/i.test(address)) link.attrSet("rel", "nofollow ugc noreferrer");
  else link.attrs = null;
}

/** Fits the text into the page: headings below the page's own, anchors as on GitHub, no inline style. */
function fitIntoPage(tokens: readonly Token[], id: string): void {
  for (const [index, token] of tokens.entries()) {
    if (token.type.startsWith("heading_")) token.tag = `h${Math.min(6, Math.max(3, Number(token.tag[1]) + 1))}`;
    if (token.type === "heading_open") {
      const words = plainText(tokens[index + 1]).toLowerCase();
      token.attrSet("id", `${id}-${words.replace(/[^\p{L}\p{N}_ -]/gu, "").replaceAll(" ", "-")}`);
    }
    // A code block's language would become a class of the author's choosing.
    if (token.type === "fence") token.info = "";
    const alignment = /^text-align:(\w+)$/.exec(String(token.attrGet("style")))?.[1];
    if (alignment) token.attrs = [["class", alignment]];
    for (const child of token.children ?? []) if (child.type === "link_open") confineLink(child, id);
  }
}

/** How many tokens make up the top-level blocks that first reach `limit` characters. */
function tokensWithin(tokens: readonly Token[], limit: number): number {
  let length = 0;
  for (const [index, token] of tokens.entries()) {
    if (token.type !== "html_block") length += (token.children ? plainText(token) : token.content).length;
    if (length >= limit && token.level === 0 && token.nesting <= 0 && token.type !== "heading_close") return index + 1;
  }
  return tokens.length;
}

/** The start of `text`, without splitting a surrogate pair. */
function startOf(text: string, length: number): string {
  return text.length <= length ? text : text.slice(0, length).replace(/[\ud800-\udbff]$/, "");
}

function renderMarkdown(text: string, { id, limit = MOST_CHARACTERS }: TextOptions): RenderedText | undefined {
  const source = startOf(text, MOST_CHARACTERS);
  const parsed = parseWithinLimits(source);
  if (!parsed) return undefined;
  // The page has a title already. A change log's first heading, though, may be its newest version.
  const titled = id !== "changes" && parsed[0]?.tag === "h1" && parsed.length > 3;
  const tokens = titled ? parsed.slice(3) : parsed;
  const shown = tokens.slice(0, tokensWithin(tokens, limit));
  fitIntoPage(shown, id);
  return {
    html: markdown.renderer.render(shown, markdown.options, {}),
    cut: shown.length < tokens.length || source.length < text.length,
  };
}

/** Renders a manifest's text by its media type. Any type but Markdown is shown as it is. */
export function renderText(text: string, type: string | undefined, options: TextOptions): RenderedText {
  const rendered = (textFormat(type) ?? "plain") !== "plain" && renderMarkdown(text, options);
  if (rendered) return rendered;
  const whole = text.trimEnd();
  const shown = startOf(whole, Math.min(options.limit ?? MOST_CHARACTERS, MOST_CHARACTERS));
  return { html: `<pre class="plain">${escapeHtml(shown)}</pre>`, cut: shown.length < whole.length };
}
