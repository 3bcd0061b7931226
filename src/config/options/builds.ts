import { ifValid } from "../../build2/error.js";
import { parseVersion } from "../../build2/version.js";
import { messageOf } from "../../platform/errors/message.js";
import { defaulted, list, map, multimap, type OptionTable, optional } from "../option.js";
import { BadValue, bytes, choice, directoryPath, filePath, seconds, text, type ValueType } from "../value-types.js";

/** A local time of day, parsed into minutes after midnight. */
const timeOfDay: ValueType<number> = {
  placeholder: "HH:MM",
  parse(value) {
    const [, hours, minutes] = /^([01]?\d|2[0-3]):([0-5]\d)$/.exec(value) ?? [];
    if (hours === undefined) throw new BadValue(`'${value}' is not a time of day, such as 23:30`);
    return Number(hours) * 60 + Number(minutes);
  },
};

export interface LoginRewrite {
  /** The pattern is anchored, so it must match the whole text. */
  readonly pattern: RegExp;
  readonly replacement: string;
}

/** The delimiter may be any character, and `\1` in the replacement means the same as `$1`. */
const loginRewrite: ValueType<LoginRewrite> = {
  placeholder: "/REGEX/REPLACEMENT/",
  parse(value) {
    const [, source, replacement, ...rest] = value.split(value.charAt(0));
    if (!source || replacement === undefined || rest.join("-") !== "" || rest.length === 0) {
      throw new BadValue(`'${value}' is not /REGEX/REPLACEMENT/; if they hold a slash, use another delimiter`);
    }
    try {
      return { pattern: new RegExp(`^(?:${source})$`), replacement: replacement.replace(/\\(\d)/g, "$$$1") };
    } catch (error) {
      throw new BadValue(messageOf(error));
    }
  },
};

/** Names a toolchain in all its versions, or in one. */
export const toolchainName: ValueType<string> = {
  placeholder: "NAME[/VERSION]",
  parse(value) {
    const [, name, version] = /^([^/\p{Cc}]+)(?:\/(.+))?$/u.exec(value) ?? [];
    if (name === undefined || (version !== undefined && (name === "*" || !ifValid(() => parseVersion(version))))) {
      throw new BadValue(`'${value}' is not a toolchain, such as public or public/0.18.0`);
    }
    return value;
  },
};

export const buildOptions = {
  "build-config": optional(filePath(), "The buildtab. Turns on building."),
  "build-bot-agent-keys": optional(directoryPath, "Agents' public keys, as `*.pem`. Turns on their authentication."),
  "build-credentials": defaulted(
    choice("signed", "in-task"),
    "signed",
    "Who gets a repository's credentials: an agent that proves its key, or whoever takes the task.",
  ),
  "build-forced-rebuild-timeout": defaulted(seconds, 600, "The wait before a forced rebuild."),
  "build-soft-rebuild-timeout": defaulted(seconds, 86400, "Rebuilds after this long if inputs changed; 0: never."),
  "build-hard-rebuild-timeout": defaulted(seconds, 604800, "Rebuilds after this long regardless; 0: never."),
  "build-alt-soft-rebuild-start": optional(timeOfDay, "Start of the daily window with another soft timeout."),
  "build-alt-soft-rebuild-stop": optional(timeOfDay, "Its end."),
  "build-alt-soft-rebuild-timeout": optional(seconds, "The soft timeout inside that window."),
  "build-alt-hard-rebuild-start": optional(timeOfDay, "Start of the daily window with another hard timeout."),
  "build-alt-hard-rebuild-stop": optional(timeOfDay, "Its end."),
  "build-alt-hard-rebuild-timeout": optional(seconds, "The hard timeout inside that window."),
  "build-result-timeout": defaulted(seconds, 10800, "A task with no result after this long is handed out again."),
  "build-task-request-max-size": defaulted(bytes, 102400, "The largest task request."),
  "build-result-request-max-size": defaulted(bytes, 67108864, "The largest result, logs included."),
  "build-interactive-login": list(loginRewrite, "Rewrites `AGENT LOGIN` for display."),
  "build-toolchain-email": map("TOOLCHAIN", choice("none", "latest", "all"), "Which versions' results are mailed."),
  "build-toolchain-expiry": map(
    "TOOLCHAIN",
    seconds,
    "`brep clean builds` removes a toolchain's results at this age; 0: never. `*` stands for all others.",
  ),
  // Any word is accepted, and only warned of, because a file with a wrong one has always loaded.
  "build-package-order": defaulted(text("stable|random"), "stable", "The order in which new builds are handed out."),
  "build-monitor-toolchain": list(
    toolchainName,
    "A toolchain that must build everything, or its builds count as late.",
  ),
  "upload-toolchain-exclude": multimap("TYPE", text("TOOLCHAIN"), "Builds with this toolchain get no upload URL."),
  "upload-repository-exclude": multimap("TYPE", text("NAME"), "Builds from this repository get no upload URL."),
} satisfies OptionTable;
