import { posix } from "node:path";
import { splitComment } from "../../manifest/comment.js";
import { ManifestError, type PositionedPair } from "../../manifest/manifest.js";
import { InvalidValue, ifValid, quote } from "../error.js";
import { nonEmpty, relativePath, type Values } from "../values.js";
import type { PackageText } from "./model.js";

type TextFormat = "plain" | "gfm" | "commonmark";

const MEDIA_TYPES = {
  plain: "text/plain",
  gfm: "text/markdown;variant=GFM",
  commonmark: "text/markdown;variant=CommonMark",
};

/** Returns the format of a text with this media type, or `undefined` for a type that build2 does not know. */
export function textFormat(type: string | undefined): TextFormat | undefined {
  return type === undefined ? "plain" : ifValid(() => parseMediaType(type));
}

/** Returns a text's declared media type, or else the one that its file's extension implies. */
export function effectiveType({ type, file }: PackageText): string {
  if (type !== undefined) return type;
  const extension = posix.extname(file?.path ?? "").slice(1);
  if (/^(txt)?$/i.test(extension)) return MEDIA_TYPES.plain;
  return /^(md|markdown)$/i.test(extension) ? MEDIA_TYPES.gfm : `text/unknown; extension=${extension}`;
}

/** Reads `NAME` or `NAME-file`, and `NAME-type`. */
export function readDescription(values: Values, name: string, ignoreUnknown: boolean): PackageText | undefined {
  const type = readType(values, name, ignoreUnknown);
  const text = values.one([name, `${name}-file`], (_, pair) => parseText(pair, type?.value, ignoreUnknown));
  if (type && !text) throw new ManifestError(`${type.name} without ${name}`, type.nameAt);
  return text;
}

/** Reads the `changes` and `changes-file` values, which must all have the same media type. */
export function readChanges(values: Values, ignoreUnknown: boolean): PackageText[] {
  // Without any changes, bpkg ignores `changes-type` and does not validate it, so we do the same.
  const type = values.has("changes", "changes-file")
    ? readType(values, "changes", ignoreUnknown)
    : values.one("changes-type", () => undefined);
  let common: TextFormat | undefined;
  return values.all(["changes", "changes-file"], (_, pair) => {
    const text = parseText(pair, type?.value, ignoreUnknown);
    const format = textFormat(effectiveType(text));
    common ??= format;
    if (format && common && format !== common)
      throw new InvalidValue(`these changes are ${MEDIA_TYPES[format]}, the earlier ones ${MEDIA_TYPES[common]}`);
    return text;
  });
}

function readType(values: Values, name: string, ignoreUnknown: boolean): PositionedPair | undefined {
  return values.one(`${name}-type`, (type, pair) => {
    if (!parseMediaType(type) && !ignoreUnknown)
      throw new InvalidValue(`unknown text type ${quote(type)}: write one of ${Object.values(MEDIA_TYPES).join(", ")}`);
    return pair;
  });
}

function parseText(pair: PositionedPair, type: string | undefined, ignoreUnknown: boolean): PackageText {
  if (!pair.name.endsWith("-file")) return { text: nonEmpty(pair.value, pair), type };
  const { value, comment } = splitComment(pair.value);
  const text = { text: "", type, file: { path: relativePath(value, pair), comment, at: pair.valueAt } };
  if (!ignoreUnknown && !textFormat(effectiveType(text)))
    throw new InvalidValue(`unknown text type of ${quote(value)}: state it in ${pair.name.replace(/file$/, "type")}`);
  return text;
}

function parseMediaType(text: string): TextFormat | undefined {
  const [type = "", ...parameters] = text.toLowerCase().split(";");
  if (!type.trim().startsWith("text/") || parameters.at(-1)?.includes("=") === false)
    throw new InvalidValue(`${quote(text)} is not a text type such as text/plain`);
  const normalized = [type, ...parameters]
    .map((part) =>
      part
        .split("=")
        .map((word) => word.trim())
        .join("="),
    )
    .join(";");
  if (normalized === "text/plain") return "plain";
  if (normalized === "text/markdown" || normalized === "text/markdown;variant=gfm") return "gfm";
  return normalized === "text/markdown;variant=commonmark" ? "commonmark" : undefined;
}
