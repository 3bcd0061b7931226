import type { Dialect, QueryCompiler } from "kysely";
import pg from "pg";
import { CompiledQuery, PostgresDialect, PostgresQueryCompiler } from "./kysely.js";
import { portableValue } from "./portable.js";

const CONNECTIONS = 10;
/** A server that froze must not keep rows locked, and compiling a query would take longer than running any of ours. */
const SETTINGS = `select set_config('idle_in_transaction_session_timeout', '120s', false), set_config('jit', 'off', false)`;

class PortableCompiler extends PostgresQueryCompiler {
  protected override addParameter(parameter: unknown): void {
    super.addParameter(portableValue(parameter));
  }
}

class PortableDialect extends PostgresDialect {
  override createQueryCompiler(): QueryCompiler {
    return new PortableCompiler();
  }
}

export function postgresDialect(url: string): Dialect {
  // Counts, sums, ids and times arrive as numbers, as from SQLite.
  const types = new pg.TypeOverrides();
  types.setTypeParser(pg.types.builtins.INT8, Number);
  types.setTypeParser(pg.types.builtins.NUMERIC, Number);

  const pool = new pg.Pool({
    connectionString: url,
    application_name: "brep",
    max: CONNECTIONS,
    connectionTimeoutMillis: 30_000,
    keepAlive: true,
    types,
  });
  // A broken connection fails its query, if it has one, and the pool replaces it. Unheard, it would end the process.
  pool.on("error", () => undefined);
  pool.on("connect", (client) => client.on("error", () => undefined));
  return new PortableDialect({
    pool,
    onCreateConnection: async (connection) => void (await connection.executeQuery(CompiledQuery.raw(SETTINGS))),
  });
}
