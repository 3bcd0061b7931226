import { quote } from "../../build2/error.js";
import { Refusal } from "../../platform/errors/refusal.js";

/** A user name or password is no part of a repository's identity, and must not end up in a commit or a reply. */
export const withoutLogin = (url: string): string => url.replace(/^(https?:\/\/)[^/?#]*@/i, "$1");

const withoutQuery = (url: string): string => url.replace(/\?.*/s, "");

/** What all of a project's repositories are taken to start with: the URL without its last component. */
export const projectPrefix = (url: string): string => withoutQuery(url).replace(/[^/]+\/?$/, "");

function problemOf(url: string): string | undefined {
  const pathname = /^[a-z][a-z+]*:\/\/[^/]*(\/+[^/].*)$/is.exec(withoutQuery(url))?.[1];
  if (pathname === undefined) return "expected SCHEME://HOST/PATH";
  if (/[\\#\p{Cc}]/u.test(url)) return "it holds a backslash, '#' or a control character";
  // Owners are matched by prefix, and OWNER/../OTHER would lead out from under it.
  return /\/(\.|%2e){1,2}([/;]|%3b|$)|%(25)*(2f|5c)|%25+2e/i.test(pathname) ? "its path is not plain" : undefined;
}

/** The submitted control URL as it is compared and stored. Throws a 400 `Refusal`. */
export function checkedControl(control: string | undefined): string {
  if (!control) throw new Refusal(400, "control manifest value expected");
  const url = withoutLogin(control);
  const problem = problemOf(control);
  if (problem) throw new Refusal(400, `invalid control manifest value ${quote(url)}: ${problem}`);
  return url;
}
