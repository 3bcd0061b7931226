import { type Expression, type SqlBool, sql } from "kysely";
import { isPattern, matchesCharacter, type Term, termsOf } from "../../build2/pattern.js";
import { isPostgres } from "../../platform/db/portable.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { BuildDatabase } from "../tables.js";

// This file turns filter patterns into SQL. LIKE has no sets such as `[a-c]`, so those need GLOB or a regex.

/** Both databases refuse a pattern that grows too large once its sets are written out. */
const LONGEST_WITH_SETS = 256;
const PRINTABLE_ASCII = Array.from({ length: 95 }, (_, index) => String.fromCharCode(32 + index));

const isSet = (term: Term): boolean => term.length > 1;

export const isLiteral = (pattern: string | undefined): pattern is string =>
  !!pattern && !pattern.startsWith("!") && !isPattern(pattern);

/** Writes out a set's members, since the databases differ on ranges. `]` must come first and `-` last to be literal. */
function bracketsOf(set: Term): string {
  const isInverted = set[1] === "!";
  const candidates = new Set([...PRINTABLE_ASCII, ...set]);
  const members = [...candidates].filter((character) => matchesCharacter(set, character) !== isInverted).join("");
  const only = (character: string): string => (members.includes(character) ? character : "");
  // The line feed, which no name contains, keeps the set from being empty or from starting with `^`.
  return `[${isInverted ? "^" : ""}${only("]")}\n${members.replace(/[\]-]/g, "")}${only("-")}]`;
}

const globOf = (term: Term): string => (isSet(term) ? bracketsOf(term) : term.replace("[", "[[]"));

function regexOf(term: Term): string {
  if (isSet(term)) return bracketsOf(term).replace("\\", "\\\\");
  return term === "*" ? ".*" : term === "?" ? "." : term.replace(/[$()+.[\\\]^{|}]/, "\\$&");
}

function comparisonOf(database: BuildDatabase, pattern: string): Expression<unknown> {
  const terms = termsOf(pattern.replace(/[A-Z]/g, (letter) => letter.toLowerCase()));
  if (!terms.some(isSet)) {
    const like = pattern
      .replace(/[\\%_]/g, "\\$&")
      .replace(/\*+/g, "%")
      .replaceAll("?", "_");
    return sql`like lower(${like}) escape '\\'`;
  }
  if (pattern.length > LONGEST_WITH_SETS) {
    throw new Refusal(400, `a pattern with brackets may have at most ${LONGEST_WITH_SETS} characters`);
  }
  return isPostgres(database) ? sql`~ ${`^${terms.map(regexOf).join("")}$`}` : sql`glob ${terms.map(globOf).join("")}`;
}

/** Makes a case-insensitive condition, which a leading `!` negates. Returns `undefined` if everything would match. */
export function matches(
  database: BuildDatabase,
  column: string | Expression<unknown>,
  pattern: string | undefined,
): Expression<SqlBool> | undefined {
  if (!pattern || pattern === "*") return undefined;
  const isNegated = pattern.startsWith("!");
  const value = typeof column === "string" ? sql.ref(column) : column;
  const condition = sql<SqlBool>`lower(${value}) ${comparisonOf(database, pattern.slice(isNegated ? 1 : 0))}`;
  return isNegated ? sql`not (${condition})` : condition;
}
