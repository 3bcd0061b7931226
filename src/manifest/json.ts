import { isUtf8 } from "node:buffer";
import { messageOf } from "../platform/errors/message.js";
import { type Manifest, ManifestError } from "./manifest.js";
import { checkText, nameProblem, positionAfter, textProblem } from "./text.js";

const BLANKS = /[ \t\r\n]*/y;
const SHAPE = 'write a list of manifests, each a list of pairs of strings, as in [[["status", "200"]]]';

/**
 * Parses manifests from JSON of the form `[[[NAME, VALUE], ...], ...]`. It does not leave that to `JSON.parse`, which
 * could not give the line and column of a value that has the wrong type or forbidden characters.
 */
export function manifestsFromJson(input: Buffer): Manifest[] {
  const text = input.toString().replace(/^\ufeff/, "");
  let offset = 0;
  const fail = (description: string, at = offset): never => {
    throw new ManifestError(description, positionAfter(text.slice(0, at)));
  };
  if (!isUtf8(input)) fail(checkText(input).problem ?? "invalid UTF-8", text.indexOf("\ufffd"));

  const peek = (): string => {
    BLANKS.lastIndex = offset;
    offset += BLANKS.exec(text)?.[0].length ?? 0;
    return text.charAt(offset);
  };
  const expect = (character: string, expected = `'${character}'`): void => {
    if (peek() !== character) fail(`${expected} expected: ${SHAPE}`);
    offset++;
  };
  const list = <T>(item: () => T): T[] => {
    expect("[");
    const items = peek() === "]" ? [] : [item()];
    while (peek() === ",") {
      offset++;
      items.push(item());
    }
    expect("]", "',' or ']'");
    return items;
  };
  const string = (problemOf: (value: string) => string | undefined): string => {
    expect('"', "a string");
    const start = offset - 1;
    while (offset < text.length && text[offset] !== '"') offset += text[offset] === "\\" ? 2 : 1;
    const value = parseString(text.slice(start, ++offset), (why) => fail(why, start));
    const problem = problemOf(value);
    return problem ? fail(problem, start) : value;
  };
  const pair = (): Manifest[number] => {
    expect("[");
    const name = string(nameProblem);
    expect(",");
    const value = string(textProblem);
    expect("]");
    return [name, value];
  };

  const manifests = list(() => list(pair));
  return peek() === "" ? manifests : fail("unexpected text after the list");
}

function parseString(literal: string, fail: (why: string) => never): string {
  try {
    return JSON.parse(literal);
  } catch (error) {
    return fail(`invalid string: ${messageOf(error).replace(/ in JSON.*/s, "")}`);
  }
}
