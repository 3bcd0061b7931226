import { createHash } from "node:crypto";
import { QuoteType, Tokenizer } from "htmlparser2";

/** Sources for a Content-Security-Policy, as pairs of directive and source. */
export type Allowances = readonly (readonly [directive: string, source: string])[];

/** Markup that the operator wrote, as HTML, with the sources that the Content-Security-Policy must allow for it. */
export interface Fragment {
  readonly html: string;
  readonly allowances: Allowances;
}

const VOID_ELEMENTS = new Set("area base br col embed hr img input link meta source track wbr".split(" "));
const ENTITIES: Readonly<Record<string, string>> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

/** The Content-Security-Policy directive that governs each element and attribute that holds a URL. */
const ADDRESS_DIRECTIVES: Readonly<Record<string, string>> = {
  "img src": "img-src",
  "image href": "img-src",
  "script src": "script-src",
  "link href": "style-src",
  "form action": "form-action",
  "iframe src": "frame-src",
};

function decodeEntities(text: string): string {
  return text.replace(/&(?:#(x[\da-f]{1,6}|\d{1,7})|(\w+));/gi, (entity, number?: string, name?: string) => {
    if (number === undefined) return Object.hasOwn(ENTITIES, name ?? "") ? (ENTITIES[name ?? ""] ?? entity) : entity;
    const code = Number(/^x/i.test(number) ? `0${number}` : number);
    return code <= 0x10ffff ? String.fromCodePoint(code) : entity;
  });
}

/** Resolves CDATA and entities in a script or style. An XML parser does that, but a browser's HTML parser does not. */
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

function allowancesOfAttribute(tag: string, name: string, value: string): Allowances {
  const address = ADDRESS_DIRECTIVES[`${tag} ${name}`];
  if (address) return [[address, originSource(value.trim())]];
  const inline = name === "style" ? "style-src" : name.startsWith("on") ? "script-src" : undefined;
  return inline ? ["'unsafe-hashes'", hashSource(value)].map((source) => [inline, source]) : [];
}

/**
 * Converts an XHTML fragment, which upstream serves as XML, into HTML that builds the same tree: `<td/>` and
 * `<textarea/>` get their end tags, and CDATA becomes text. A fragment that is already HTML passes unchanged.
 */
export function parseFragment(xhtml: string): Fragment {
  // A browser turns CRLF into LF before it hashes a script.
  const source = xhtml.replace(/^\ufeff/, "").replace(/\r\n?/g, "\n");
  const allowances: Allowances[number][] = [];
  let html = "";
  let copied = 0;
  let tag = "";
  let tagAsWritten = "";
  let attribute = { name: "", value: "" };
  const nameAt = (start: number, end: number): string => source.slice(start, end).toLowerCase();
  const replace = (start: number, end: number, text = ""): void => {
    if (start < copied) return;
    html += source.slice(copied, start) + text;
    copied = end;
  };
  const ignore = (): void => undefined;
  // The tokenizer reports positions and repairs nothing, so all markup that needs no change is copied as written.
  const tokenizer = new Tokenizer(
    { decodeEntities: false },
    {
      onopentagname(start, end) {
        tagAsWritten = source.slice(start, end);
        tag = nameAt(start, end);
      },
      onattribname(start, end) {
        attribute = { name: nameAt(start, end), value: "" };
      },
      onattribdata(start, end) {
        attribute.value += decodeEntities(source.slice(start, end));
      },
      onattribend(quote) {
        if (quote !== QuoteType.NoValue)
          allowances.push(...allowancesOfAttribute(tag, attribute.name, attribute.value));
      },
      onselfclosingtag(end) {
        if (!VOID_ELEMENTS.has(tag)) replace(source.lastIndexOf("/", end), end + 1, `></${tagAsWritten}>`);
        tag = "";
      },
      onclosetag(start, end) {
        const close = source.indexOf(">", end);
        if (VOID_ELEMENTS.has(nameAt(start, end))) replace(source.lastIndexOf("<", start), close + 1 || source.length);
        tag = "";
      },
      ontext(start, end) {
        if (tag === "script" || tag === "style") {
          const code = decodeCode(source.slice(start, end));
          if (code) allowances.push([`${tag}-src`, hashSource(code)]);
          replace(start, end, code);
        } else if (["textarea", "title", "xmp"].includes(tag)) {
          // HTML reads these elements as plain text, but in XML they may hold CDATA and comments.
          replace(start, end, parseFragment(source.slice(start, end)).html);
        }
      },
      oncdata(start, end, endOffset) {
        const text = source.slice(start, end - endOffset);
        replace(start - "<![CDATA[".length, end + 1, text.replaceAll("&", "&amp;").replaceAll("<", "&lt;"));
      },
      oncomment: (start, end) => replace(start - "<!--".length, end + 1),
      onprocessinginstruction(start) {
        // XML ends an instruction at `?>`, whereas the tokenizer stops at the first `>`.
        const end = source.indexOf("?>", start);
        if (end >= 0) replace(start - "<?".length, end + "?>".length);
      },
      onattribentity: ignore,
      ondeclaration: ignore,
      onend: ignore,
      onopentagend: ignore,
      ontextentity: ignore,
    },
  );
  tokenizer.write(source);
  tokenizer.end();
  return { html: html + source.slice(copied), allowances };
}
