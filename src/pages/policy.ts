import type { Fragment } from "./fragment.js";

const STRICT: Readonly<Record<string, string>> = {
  "default-src": "'none'",
  "script-src": "'self'",
  "style-src": "'self'",
  "img-src": "'self'",
  "font-src": "'self'",
  "connect-src": "'self'",
  "form-action": "'self'",
  "base-uri": "'none'",
  "frame-ancestors": "'none'",
};

/** Makes a page's Content-Security-Policy. It allows this site's files and what the operator's markup needs. */
export function policyFor(fragments: readonly Fragment[]): string {
  const directives = new Map(Object.entries(STRICT).map(([name, source]) => [name, new Set([source])]));
  for (const [name, source] of fragments.flatMap((fragment) => fragment.allowances)) {
    directives.set(name, (directives.get(name) ?? new Set<string>()).add(source));
  }
  return Array.from(directives, ([name, sources]) => [name, ...sources].join(" ")).join("; ");
}
