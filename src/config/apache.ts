import type { Config } from "./config.js";
import { githubOptions } from "./options/github.js";
import { ignoredOptions } from "./options/ignored.js";
import type { Problem } from "./problem.js";

// Upstream brep runs inside Apache, whose configuration file may set any of brep's options with this prefix.

const PREFIX = "brep-";
const APACHE_DIRECTIVE = /^(<\/?[A-Z]\w*>?|LoadModule|SetHandler|Alias(Match)?|Directory(Index|Slash)|Require|Error)$/;
/** Upstream's installation guide puts these in Apache's file, and its `brep-module.conf` lacks them. */
const USUALLY_IN_APACHE = ["email", "host", "root"] as const;

/** Returns advice for a line that was copied from Apache's configuration, or `undefined` for any other line. */
export function pastedLineAdvice(name: string, isOption: (name: string) => boolean): string | undefined {
  if (APACHE_DIRECTIVE.test(name)) return `'${name}' is Apache's; copy only its ${PREFIX}* lines, without that prefix`;
  const bare = name.slice(PREFIX.length);
  if (!name.startsWith(PREFIX)) return undefined;
  if (bare === "conf") return `'${name}' is Apache's; remove it, or write 'conf' if it names another file than this`;
  return isOption(bare) ? `'${name}' is Apache's spelling; write '${bare}'` : undefined;
}

/** Warns if a file seems to come from upstream brep and lacks the options that are usually set in Apache's file. */
export function leftInApache(config: Config): Problem[] {
  // A new site may well use GitHub, but would not have those options without the secret that turns it on.
  const hasStrayGithub =
    !config.isGiven("ci-github-app-webhook-secret") && Object.keys(githubOptions).some(config.isGiven);
  const isUpstreams =
    hasStrayGithub || Object.keys(ignoredOptions).some(config.isGiven) || !["listen", "state-dir"].some(config.isGiven);
  if (!isUpstreams || USUALLY_IN_APACHE.some(config.isGiven)) return [];
  const message =
    "unset, as are host and email. Upstream keeps them in Apache's file as brep-root, brep-host and brep-email: " +
    "copy every brep-* line from there, without the prefix, or write 'root /' if there is none";
  return [config.problem("root", message, { severity: "warning" })];
}
