import { InvalidArgumentError } from "commander";

const UNIT_SECONDS: Readonly<Record<string, number>> = { s: 1, m: 60, h: 3600, d: 86400, w: 604800, y: 31536000 };
const LONGEST_SECONDS = 1000 * 31536000;

/** Parses a duration such as `90d` into milliseconds. */
export function parseDuration(text: string): number {
  const [, amount, unit = ""] = /^(\d+)([a-z])$/.exec(text) ?? [];
  const seconds = Number(amount) * (UNIT_SECONDS[unit] ?? Number.NaN);
  if (!(seconds <= LONGEST_SECONDS)) {
    throw new InvalidArgumentError("Expected a number and a unit (s, m, h, d, w or y), such as 30d.");
  }
  return seconds * 1000;
}
