import type { PageRequest } from "./page-request.js";

// These functions format the commands that pages offer for pasting into a shell.

const OWNERLESS_HANDLERS = [undefined, "builtin:publish", "builtin:check"];

const serverUrl = ({ origin, links }: PageRequest): string => origin + links.root;
const needsToken = ({ parts }: PageRequest, scope: "submit" | "ci"): boolean => parts.access.needsToken(scope);
const lines = (...parts: (string | false)[]): string => parts.filter(Boolean).join(" \\\n  ");

const BDEP_TOKEN = '--curl-option --oauth2-bearer --curl-option "$TOKEN"';

export function publishCommand(request: PageRequest): string {
  return lines(
    // By default bdep pushes to a control branch to prove ownership, which these handlers do not check.
    OWNERLESS_HANDLERS.includes(request.config["submit-handler"]) ? "bdep publish --control=none" : "bdep publish",
    `--repository ${serverUrl(request)}`,
    needsToken(request, "submit") && BDEP_TOKEN,
  );
}

export function ciCommand(request: PageRequest): string {
  return lines("bdep ci", `--server ${serverUrl(request)}`, needsToken(request, "ci") && BDEP_TOKEN);
}

export function uploadCommand(request: PageRequest, section: string | undefined): string {
  return lines(
    "curl -F archive=@libhello-1.0.0.tar.gz",
    '-F sha256sum="$(sha256sum libhello-1.0.0.tar.gz | cut -c -64)"',
    section !== undefined && `-F section=${section}`,
    needsToken(request, "submit") && '--oauth2-bearer "$TOKEN"',
    `'${serverUrl(request)}?submit'`,
  );
}
