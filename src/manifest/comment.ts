import { trimBlanksEnd } from "./text.js";

/** A value and the comment that some package manifest values carry after `;`. An absent comment is empty. */
export interface Commented {
  readonly value: string;
  readonly comment: string;
}

/** Separates a value from its comment. The comment follows `;` in a one-line value, or else a line that is only `;`. */
export function splitComment(text: string): Commented {
  return text.includes("\n") ? splitLines(text) : splitLine(text);
}

export function mergeComment({ value, comment }: Commented): string {
  if (!value.includes("\n") && !comment.includes("\n"))
    return value.replace(/[;\\]/g, "\\$&") + (comment && `; ${comment}`);

  const escaped = value
    .split("\n")
    .map((line) => (isSeparatorLike(line) ? "\\".repeat(Math.max(1, line.length - 1)) + line : line))
    .join("\n");
  return comment ? `${escaped && `${escaped}\n`};\n${comment}` : escaped;
}

function splitLine(text: string): Commented {
  let end = 0;
  while (end < text.length && text[end] !== ";") end += text[end] === "\\" ? 2 : 1;
  return {
    value: trimBlanksEnd(text.slice(0, end).replace(/\\([;\\])/g, "$1")),
    comment: text.slice(end + 1).replace(/^[ \t]+/, ""),
  };
}

function splitLines(text: string): Commented {
  const lines = text.split("\n");
  const separator = lines.includes(";") ? lines.indexOf(";") : lines.length;
  const value = lines
    .slice(0, separator)
    .map((line) => (isSeparatorLike(line) ? line.slice(Math.floor(line.length / 2)) : line));
  return { value: value.join("\n"), comment: lines.slice(separator + 1).join("\n") };
}

function isSeparatorLike(line: string): boolean {
  return /^\\*;$/.test(line);
}
