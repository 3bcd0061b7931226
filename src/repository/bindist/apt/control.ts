import { InvalidValue, quote } from "../../../build2/error.js";

// A package's control file comes from an untrusted build, and goes into an index that all clients read. One value that
// apt cannot parse would break the whole repository, so the grammar here is at least as strict as apt's.

export interface Control {
  readonly name: string;
  readonly version: string;
  readonly architecture: string;
  /** The package's lines for the index, without those that describe its file. */
  readonly fields: string;
}

const NAME = "[a-z0-9][a-z0-9+.-]{0,199}";
const ARCHITECTURE = "[a-z0-9][a-z0-9-]{0,31}";
const VERSION = String.raw`(?:\d{1,9}:\d[A-Za-z0-9.+~:-]{0,199}|\d[A-Za-z0-9.+~-]{0,199})(?<!-)`;

const matches = (pattern: string): ((value: string) => boolean) => {
  const whole = new RegExp(`^(?:${pattern})$`);
  return (value) => whole.test(value);
};

/** Checks a list such as `libc6 (>= 2.34), libfoo | libbar`. */
function relations(separator: RegExp, operators = "<<|<=|=|>=|>>"): (value: string) => boolean {
  const isRelation = matches(String.raw` ?${NAME}(?::${ARCHITECTURE})?(?: ?\( ?(?:${operators}) ?${VERSION} ?\))? ?`);
  // The spaces are listed, because `\s` matches some that apt does not know.
  return (value) =>
    value
      .replace(/[ \t\n]+/g, " ")
      .split(separator)
      .every(isRelation);
}

const isOneLine = matches(String.raw`[^\n]{1,1000}`);
const [isListWithChoices, isList] = [relations(/[,|]/), relations(/,/)];

/**
 * The fields that go into the index. Any other is dropped: `Filename`, `Size` and the hashes are ours to state, and
 * `Essential` would make apt install a package that nobody asked for.
 */
const FIELDS: Readonly<Record<string, (value: string) => boolean>> = {
  // To `apt install`, a final dash means that the package is to be removed.
  Package: matches(`${NAME}(?<!-)`),
  Source: matches(String.raw`${NAME}(?: \(${VERSION}\))?`),
  Version: matches(VERSION),
  Architecture: matches(`(?!any$|source$)${ARCHITECTURE}`),
  "Multi-Arch": matches("no|same|foreign|allowed"),
  Maintainer: isOneLine,
  "Installed-Size": matches(String.raw`\d{1,12}`),
  "Pre-Depends": isListWithChoices,
  Depends: isListWithChoices,
  Recommends: isListWithChoices,
  Suggests: isListWithChoices,
  Enhances: isListWithChoices,
  Breaks: isList,
  Conflicts: isList,
  Replaces: isList,
  Provides: relations(/,/, "="),
  Section: isOneLine,
  Priority: isOneLine,
  Homepage: isOneLine,
  Description: () => true,
};

function decode(content: Uint8Array): string {
  let text: string;
  try {
    text = new TextDecoder("utf-8", { fatal: true }).decode(content);
  } catch {
    throw new InvalidValue("its control file is not UTF-8 text");
  }
  if (/[^\P{Cc}\t\n]/u.test(text)) throw new InvalidValue("its control file holds a control character");
  return text;
}

/** Maps the names of the fields, in lower case, to their values. Each further line of a value starts with a space. */
function parseFields(text: string): Map<string, string> {
  const fields = new Map<string, string>();
  let name: string | undefined;
  for (const line of text.trim().split("\n")) {
    if (line.trim() === "") throw new InvalidValue("its control file has more than one paragraph");
    if (name !== undefined && /^[ \t]/.test(line)) {
      fields.set(name, `${fields.get(name)}\n ${line.slice(1).trimEnd()}`);
      continue;
    }
    name = /^[!-9;-~]+(?=:)/.exec(line)?.[0].toLowerCase();
    if (name === undefined) throw new InvalidValue(`its control file has a line that is no field: ${quote(line)}`);
    if (fields.has(name)) throw new InvalidValue(`its control file repeats the field ${quote(name)}`);
    fields.set(name, line.slice(name.length + 1).trim());
  }
  return fields;
}

/** Reads the control file of a binary package, and throws `InvalidValue` unless it is safe to put into an index. */
export function parseControl(content: Uint8Array): Control {
  const given = parseFields(decode(content));
  let fields = "";
  for (const [name, isValid] of Object.entries(FIELDS)) {
    const value = given.get(name.toLowerCase());
    if (!value) continue;
    if (!isValid(value)) throw new InvalidValue(`its control file has an invalid ${name} field: ${quote(value)}`);
    fields += `${name}: ${value}\n`;
  }
  if (given.get("architecture") === "all" && given.get("multi-arch") === "same") {
    throw new InvalidValue("its control file has 'Multi-Arch: same' with 'Architecture: all'");
  }
  const required = (name: string): string => {
    const value = given.get(name.toLowerCase());
    if (!value) throw new InvalidValue(`its control file has no ${name} field`);
    return value;
  };
  return { name: required("Package"), version: required("Version"), architecture: required("Architecture"), fields };
}
