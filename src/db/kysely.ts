import { createRequire } from "node:module";
import type * as Library from "kysely";

// Its 260 files load a third faster as CommonJS. Take values from here, and only types from the package.
const library: typeof Library = createRequire(import.meta.url)("kysely");

export const {
  CompiledQuery,
  Kysely,
  PostgresAdapter,
  PostgresDialect,
  PostgresQueryCompiler,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
  sql,
}: typeof Library = library;
export type Kysely<Tables> = Library.Kysely<Tables>;
