import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentDefinition } from "../environments/definition.js";

export type PrivilegedRequest =
  | { readonly action: "download" | "user" | "group"; readonly names: readonly string[] }
  /** `virtual` names the packages as a group, which is how `abuild` later removes a build's dependencies. */
  | { readonly action: "install"; readonly names: readonly string[]; readonly virtual?: string }
  | { readonly action: "remove"; readonly names: readonly string[] }
  | { readonly action: "fetch"; readonly url: string; readonly sha256: string | undefined };

const USAGE =
  "usage: brep-request install PACKAGE... | download PACKAGE... | add-user USER [GROUP] | add-group GROUP | fetch URL [SHA256]";
// These patterns keep a name from being read as an option, a path or a wildcard. A package name may not end in "-",
// because apt would then remove the package.
const PACKAGE = /^([A-Za-z0-9][\w.+:@-]*)(?<!-)(?:=[\w.+:~-]*\w)?$/;
/** apk also takes a range of versions, such as `zlib>=1.3`. */
const APK_PACKAGE = /^([A-Za-z0-9][\w.+:@-]*)(?<!-)(?:[<>=~]{1,2}[\w.+:~-]*\w)?$/;
/** The leading dot keeps a virtual package from replacing a real one. */
const VIRTUAL_PACKAGE = /^\.\w[\w.+-]{0,199}$/;
const ACCOUNT = /^([a-z_][a-z0-9_-]{0,31})$/;

function matches(name: string, pattern: string): boolean {
  return new RegExp(`^${pattern.replace(/[.+]/g, "\\$&").replace(/\*+/g, ".*")}$`).test(name);
}

function checked(kind: string, word: string, syntax: RegExp, patterns: readonly string[] = []): string {
  const name = word.length <= 200 ? syntax.exec(word)?.[1] : undefined;
  if (name === undefined) throw new UserError(`invalid ${kind} name ${JSON.stringify(word)}`);
  if (!patterns.some((pattern) => matches(name, pattern)))
    throw new UserError(`${kind} ${name} is not on the allow-list`);
  return word;
}

function virtualPackage(word: string): string {
  if (VIRTUAL_PACKAGE.test(word)) return word;
  throw new UserError(`${JSON.stringify(word)} is not the name of a virtual package, such as .makedepends`);
}

/** Parses a build's request, and throws unless the environment allows it. URLs are checked later, when fetched. */
export function authorize(
  [verb, ...words]: readonly string[],
  { allow = {} }: EnvironmentDefinition,
): PrivilegedRequest {
  const [first, second, ...rest] = words;
  if (first === undefined) throw new UserError(USAGE);
  if (verb === "install" || verb === "download") {
    return { action: verb, names: words.map((word) => checked("package", word, PACKAGE, allow.install)) };
  }
  // Only the `abuild-apk` script sends these two. It gives "-" for no virtual package.
  if (verb === "apk-add" && second !== undefined) {
    const names = [second, ...rest].map((word) => checked("package", word, APK_PACKAGE, allow.install));
    return { action: "install", names, ...(first !== "-" && { virtual: virtualPackage(first) }) };
  }
  if (verb === "apk-del") return { action: "remove", names: words.map(virtualPackage) };
  if (rest.length > 0) throw new UserError(USAGE);
  if (verb === "fetch") return { action: "fetch", url: first, sha256: second };
  const group = (word: string): string => checked("group", word, ACCOUNT, allow.groups);
  if (verb === "add-group" && second === undefined) return { action: "group", names: [group(first)] };
  if (verb !== "add-user") throw new UserError(USAGE);
  return { action: "user", names: [checked("user", first, ACCOUNT, allow.users), ...(second ? [group(second)] : [])] };
}
