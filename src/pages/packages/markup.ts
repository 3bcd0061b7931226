import markdownIt, { type Token } from "markdown-it";
import { textFormat } from "../../build2/package/texts.js";

/** A description or change log as safe HTML. */
export interface RenderedText {
  readonly html: string;
  /** Whether the end of the text was left out. */
  readonly cut: boolean;
}

export interface TextOptions {
  /** A prefix for the text's anchors, so that they cannot clash with others on the page. */
  readonly id: string;
  /** How many characters to show. Markdown is cut at the end of the block that reaches this limit. */
  readonly limit?: number | undefined;
}

/** Rendering takes time and memory, so even a page with `f=full` shows no more of a text than this. */
const MAX_CHARACTERS = 256 * 1024;

// Little text can make much HTML: a table fills its short rows with cells, and each use of a reference repeats its
// address. A text that goes past these limits is shown unrendered.
const MAX_BLOCK_TOKENS = 100_000;
const MAX_LINK_CHARACTERS = 1024 * 1024;

class TooComplex extends Error {}

/** Tags that READMEs use for layout. They are dropped; any other tag, as in `vector<int>`, is shown as text. */
const LAYOUT_TAG =
  /<\/?(?:a|b|br|center|code|details|div|em|h[1-6]|hr|i|img|kbd|li|ol|p|picture|source|span|strong|su[bp]|summary|t[dhr]|table|tbody|thead|ul)(?:\s[^<>]*)?\/?>/gi;

// HTML in Markdown is parsed only so that the rules below can remove it. None of it reaches the page.
const markdown = markdownIt({ html: true, linkify: true });
const { escapeHtml, unescapeAll } = markdown.utils;
markdown.linkify.set({ fuzzyLink: false });
markdown.block.State = class extends markdown.block.State {
  override push(type: string, tag: string, nesting: Token["nesting"]): Token {
    if (this.tokens.length >= MAX_BLOCK_TOKENS) throw new TooComplex();
    return super.push(type, tag, nesting);
  }
};

function parseWithinLimits(source: string): Token[] | undefined {
  try {
    const tokens = markdown.parse(source, {});
    const attributes = tokens.flatMap((token) => token.children ?? []).flatMap((child) => child.attrs ?? []);
    const length = attributes.reduce((sum, [, value]) => sum + String(value).length, 0);
    return length <= MAX_LINK_CHARACTERS ? tokens : undefined;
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

/** Keeps links to anchors, web sites and mail. Relative links are disabled, since a package's files are not served. */
function confineLink(link: Token, id: string): void {
  const address = String(link.attrGet("href"));
  if (address.startsWith("#")) link.attrSet("href", `#${id}-${address.slice(1).toLowerCase()}`);
  else if (/^(?:https?:\/\/|mailto:)/i.test(address)) link.attrSet("rel", "nofollow ugc noreferrer");
  else link.attrs = null;
}

/** Moves headings below the page's own, gives them anchors as GitHub does, and replaces inline styles with classes. */
function fitIntoPage(tokens: readonly Token[], id: string): void {
  for (const [index, token] of tokens.entries()) {
    if (token.type.startsWith("heading_")) token.tag = `h${Math.min(6, Math.max(3, Number(token.tag[1]) + 1))}`;
    if (token.type === "heading_open") {
      const words = plainText(tokens[index + 1]).toLowerCase();
      token.attrSet("id", `${id}-${words.replace(/[^\p{L}\p{N}_ -]/gu, "").replaceAll(" ", "-")}`);
    }
    // A code block's language is dropped, because it would let the author choose a CSS class of the page.
    if (token.type === "fence") token.info = "";
    const alignment = /^text-align:(\w+)$/.exec(String(token.attrGet("style")))?.[1];
    if (alignment) token.attrs = [["class", alignment]];
    for (const child of token.children ?? []) if (child.type === "link_open") confineLink(child, id);
  }
}

/** Counts the tokens to show: whole top-level blocks, up to the one that reaches `limit` characters. */
function tokensWithin(tokens: readonly Token[], limit: number): number {
  let length = 0;
  for (const [index, token] of tokens.entries()) {
    if (token.type !== "html_block") length += (token.children ? plainText(token) : token.content).length;
    if (length >= limit && token.level === 0 && token.nesting <= 0 && token.type !== "heading_close") return index + 1;
  }
  return tokens.length;
}

/** Cuts `text` to `length` without splitting a surrogate pair. */
function startOf(text: string, length: number): string {
  return text.length <= length ? text : text.slice(0, length).replace(/[\ud800-\udbff]$/, "");
}

function renderMarkdown(text: string, { id, limit = MAX_CHARACTERS }: TextOptions): RenderedText | undefined {
  const source = startOf(text, MAX_CHARACTERS);
  const parsed = parseWithinLimits(source);
  if (!parsed) return undefined;
  // A leading title is dropped, as the page has its own. A change log keeps it, as it may name the newest version.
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
  const shown = startOf(whole, Math.min(options.limit ?? MAX_CHARACTERS, MAX_CHARACTERS));
  return { html: `<pre class="plain">${escapeHtml(shown)}</pre>`, cut: shown.length < whole.length };
}
