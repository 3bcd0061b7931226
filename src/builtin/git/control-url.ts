import { quote } from "../../build2/error.js";
import { Refusal } from "../../platform/errors/refusal.js";

/** Removes a URL's user name and password, which do not identify the repository and must not be stored or shown. */
export const withoutLogin = (url: string): string => url.replace(/^(https?:\/\/)[^/?#]*@/i, "$1");

const withoutQuery = (url: string): string => url.replace(/\?.*/s, "");

/** Returns the URL without its last component. All of a project's repositories are expected to start with that. */
export const projectPrefix = (url: string): string => withoutQuery(url).replace(/[^/]+\/?$/, "");

function problemOf(url: string): string | undefined {
  const pathname = /^[a-z][a-z+]*:\/\/[^/]*(\/+[^/].*)$/is.exec(withoutQuery(url))?.[1];
  if (pathname === undefined) return "expected SCHEME://HOST/PATH";
  if (/[\\#\p{Cc}]/u.test(url)) return "it holds a backslash, '#' or a control character";
  // Owners are matched by URL prefix, so a path like OWNER/../OTHER, however encoded, could pass for another owner's.
  return /\/(\.|%2e){1,2}([/;]|%3b|$)|%(25)*(2f|5c)|%25+2e/i.test(pathname) ? "its path is not plain" : undefined;
}

/** Validates the submitted control URL and returns it without credentials. Throws a 400 `Refusal`. */
export function checkedControl(control: string | undefined): string {
  if (!control) throw new Refusal(400, "control manifest value expected");
  const url = withoutLogin(control);
  const problem = problemOf(control);
  if (problem) throw new Refusal(400, `invalid control manifest value ${quote(url)}: ${problem}`);
  return url;
}
