import { CompiledQuery, type Dialect, PostgresDialect, PostgresQueryCompiler, type QueryCompiler } from "kysely";
import pg from "pg";
import { portableValue } from "./portable.js";

const CONNECTIONS = 10;
/**
 * Idle transactions time out so that a frozen client cannot keep rows locked. JIT compilation is off because it takes
 * longer than any of our queries takes to run.
 */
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
  // pg returns 64-bit integers and sums as strings by default. Callers expect numbers, as SQLite returns them.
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
  // An "error" event without a listener would end the process. Ignoring it is safe: a broken connection fails its
  // running query, and the pool replaces the connection.
  pool.on("error", () => undefined);
  pool.on("connect", (client) => client.on("error", () => undefined));
  return new PortableDialect({
    pool,
    onCreateConnection: async (connection) => void (await connection.executeQuery(CompiledQuery.raw(SETTINGS))),
  });
}
