import { openAccess } from "../auth/access.js";
import type { Visit } from "./visit.js";

// The commands that pages offer for pasting into a shell.

const OWNERLESS_HANDLERS = [undefined, "builtin:publish", "builtin:check"];

const serverUrl = ({ origin, links }: Visit): string => origin + links.root;
const needsToken = ({ site }: Visit, scope: "submit" | "ci"): boolean => site.shared(openAccess).needsToken(scope);
const lines = (...parts: (string | false)[]): string => parts.filter(Boolean).join(" \\\n  ");

const BDEP_TOKEN = '--curl-option --oauth2-bearer --curl-option "$TOKEN"';

export function publishCommand(visit: Visit): string {
  return lines(
    // bdep otherwise pushes to a control branch, which these handlers never look at.
    OWNERLESS_HANDLERS.includes(visit.site.config["submit-handler"]) ? "bdep publish --control=none" : "bdep publish",
    `--repository ${serverUrl(visit)}`,
    needsToken(visit, "submit") && BDEP_TOKEN,
  );
}

export function ciCommand(visit: Visit): string {
  return lines("bdep ci", `--server ${serverUrl(visit)}`, needsToken(visit, "ci") && BDEP_TOKEN);
}

export function uploadCommand(visit: Visit, section: string | undefined): string {
  return lines(
    "curl -F archive=@libhello-1.0.0.tar.gz",
    '-F sha256sum="$(sha256sum libhello-1.0.0.tar.gz | cut -c -64)"',
    section !== undefined && `-F section=${section}`,
    needsToken(visit, "submit") && '--oauth2-bearer "$TOKEN"',
    `'${serverUrl(visit)}?submit'`,
  );
}
