import { ManifestError, type Position } from "../manifest/manifest.js";

/** The error for an invalid name, version, constraint, location or expression. Its message names the broken rule. */
export class InvalidValue extends Error {
  override readonly name = "InvalidValue";
}

/** Runs `read` on a manifest's value, so that an `InvalidValue` becomes a `ManifestError` at `position`. */
export function located<T>(position: Position, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof InvalidValue ? new ManifestError(error.message, position) : error;
  }
}

/** Runs `read`, and puts `context` in front of the message of an `InvalidValue`. */
export function explained<T>(context: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof InvalidValue ? new InvalidValue(`${context}: ${error.message}`) : error;
  }
}

/** The result of `read`, or `undefined` if the value is invalid. */
export function ifValid<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof InvalidValue) return undefined;
    throw error;
  }
}

/** Quotes a user's text for a message, with line breaks escaped and the length cut to about 100 characters. */
export function quote(text: string): string {
  const shown = text.length > 100 ? `${[...text.slice(0, 101)].slice(0, -1).join("")}...` : text;
  return `'${shown.replaceAll("\n", "\\n").replaceAll("\r", "\\r")}'`;
}
