import { createHash } from "node:crypto";

/** Sources for a Content-Security-Policy, as pairs of directive and source. */
export type Allowances = readonly (readonly [directive: string, source: string])[];

/** Markup that the operator wrote, as HTML, with what the page's policy must admit for it to work. */
export interface Fragment {
  readonly html: string;
  readonly allowances: Allowances;
}

const VOID_ELEMENTS = new Set("area base br col embed hr img input link meta source track wbr".split(" "));
const ENTITIES: Readonly<Record<string, string>> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

/** Which directive governs an element's address. */
const ADDRESS_DIRECTIVES: Readonly<Record<string, string>> = {
  "img src": "img-src",
  "image href": "img-src",
  "script src": "script-src",
  "link href": "style-src",
  "form action": "form-action",
  "iframe src": "frame-src",
};

const ATTRIBUTES = `(?:"[^"]*"|'[^']*'|[^"'<>])*?`;
const MARKUP = new RegExp(
  [
    String.raw`<!--.*?-->|<\?.*?\?>`,
    String.raw`<!\[CDATA\[(?<text>.*?)\]\]>`,
    String.raw`<(?<codeTag>script|style)(?<codeAttributes>(?:\s${ATTRIBUTES})?)(?<!/)>(?<code>.*?)</\k<codeTag>\s*>`,
    String.raw`<(?<tag>[a-z][\w:-]*)(?<attributes>(?:\s${ATTRIBUTES})?)(?<selfClosed>/?)>`,
    String.raw`</(?<endTag>[a-z][\w:-]*)\s*>`,
  ].join("|"),
  "gis",
);

function decodeEntities(text: string): string {
  return text.replace(/&(?:#(x[\da-f]{1,6}|\d{1,7})|(\w+));/gi, (entity, number?: string, name?: string) => {
    if (number === undefined) return Object.hasOwn(ENTITIES, name ?? "") ? (ENTITIES[name ?? ""] ?? entity) : entity;
    const code = Number(/^x/i.test(number) ? `0${number}` : number);
    return code <= 0x10ffff ? String.fromCodePoint(code) : entity;
  });
}

/** XML decodes a script's text, and HTML does not. */
function decodeCode(code: string): string {
  const parts = code.split(/<!\[CDATA\[(.*?)\]\]>/s);
  return parts.map((part, index) => (index % 2 ? part : decodeEntities(part))).join("");
}

function hashSource(code: string): string {
  return `'sha256-${createHash("sha256").update(code).digest("base64")}'`;
}

function originSource(address: string): string {
  if (/^data:/i.test(address)) return "data:";
  const [, scheme = "", host] = /^(https?:)?\/\/([\w.-]+(?::\d+)?)(?:[/?#]|$)/i.exec(address) ?? [];
  return host === undefined ? "'self'" : `${scheme && `${scheme}//`}${host}`;
}

function* allowancesOfTag(tag: string, attributes: string): Generator<Allowances[number]> {
  for (const [, written = "", ...quoted] of attributes.matchAll(/([\w:-]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S+))/g)) {
    const name = written.toLowerCase();
    const value = decodeEntities(quoted.find((form) => form !== undefined) ?? "");
    const inline = name === "style" ? "style-src" : name.startsWith("on") ? "script-src" : undefined;
    const address = ADDRESS_DIRECTIVES[`${tag.toLowerCase()} ${name}`];
    if (inline) yield* [[inline, "'unsafe-hashes'"] as const, [inline, hashSource(value)] as const];
    if (address) yield [address, originSource(value.trim())];
  }
}

/**
 * Converts an XHTML fragment, which upstream serves as XML, into HTML that builds the same tree: `<td/>` and
 * `<textarea/>` get their end tags, and CDATA becomes text. A fragment that is already HTML passes unchanged.
 */
export function parseFragment(xhtml: string): Fragment {
  const allowances: Allowances[number][] = [];
  const convert = (markup: string, found: Partial<Record<string, string>>): string => {
    const { text, codeTag, codeAttributes = "", code = "", tag, attributes = "", selfClosed, endTag } = found;
    if (text !== undefined) return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
    if (endTag !== undefined) return VOID_ELEMENTS.has(endTag.toLowerCase()) ? "" : markup;
    if (codeTag !== undefined) {
      const decoded = decodeCode(code);
      allowances.push(...allowancesOfTag(codeTag, codeAttributes));
      if (decoded) allowances.push([`${codeTag.toLowerCase()}-src`, hashSource(decoded)]);
      return `<${codeTag}${codeAttributes}>${decoded}</${codeTag}>`;
    }
    if (tag === undefined) return "";
    allowances.push(...allowancesOfTag(tag, attributes));
    return selfClosed && !VOID_ELEMENTS.has(tag.toLowerCase()) ? `<${tag}${attributes}></${tag}>` : markup;
  };
  // A browser turns CRLF into LF before it hashes a script.
  const source = xhtml.replace(/^\ufeff/, "").replace(/\r\n?/g, "\n");
  const html = source.replace(MARKUP, (markup, ...rest) => convert(markup, rest.at(-1)));
  return { html, allowances };
}
