import {
  CompiledQuery,
  type Dialect,
  PostgresDialect,
  type PostgresPool,
  PostgresQueryCompiler,
  type QueryCompiler,
} from "kysely";
import pg from "pg";
import { messageOf } from "../errors/message.js";
import { portableValue } from "./portable.js";
import { splitTlsParameters, tlsAttempts } from "./postgres-tls.js";
import { standardPostgresUrl } from "./postgres-url.js";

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

function createPool(connection: pg.PoolConfig): pg.Pool {
  // pg returns 64-bit integers and sums as strings by default. Callers expect numbers, as SQLite returns them.
  const types = new pg.TypeOverrides();
  types.setTypeParser(pg.types.builtins.INT8, Number);
  types.setTypeParser(pg.types.builtins.NUMERIC, Number);

  const pool = new pg.Pool({
    ...connection,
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
  return pool;
}

const lacksTls = (error: unknown): boolean => messageOf(error).includes("does not support SSL");

/** Whether the server was reached, but turned down this kind of connection or failed the TLS handshake. */
function isTurnedDown(error: unknown): boolean {
  // Class 28 is "invalid authorization", which includes having no line in pg_hba.conf.
  if (error instanceof pg.DatabaseError) return error.code?.startsWith("28") ?? false;
  const isUnreachable = error instanceof AggregateError || (error instanceof Error && "syscall" in error);
  return !isUnreachable && !/timeout/i.test(messageOf(error));
}

/** Uses `second` when the server turns `first` down, and then for as long as `second` has connections open. */
function withFallback(first: pg.Pool, second: pg.Pool): PostgresPool {
  const connect = async (one: pg.Pool, other: pg.Pool): Promise<pg.PoolClient> => {
    try {
      return await one.connect();
    } catch (error) {
      if (!isTurnedDown(error)) throw error;
      return other.connect().catch((otherError) => {
        const reasons = [error, otherError].filter((each) => !lacksTls(each)).map(messageOf);
        throw new Error([...new Set(reasons)].join("; "), { cause: otherError });
      });
    }
  };
  return {
    connect: () => (second.totalCount > 0 ? connect(second, first) : connect(first, second)),
    end: async () => void (await Promise.all([first.end(), second.end()])),
  };
}

function poolFor(url: string): PostgresPool {
  const { rest: connectionString, parameters } = splitTlsParameters(standardPostgresUrl(url) ?? url);
  // This client never connects. It only works out the host, which may come from the URL, its query or PGHOST.
  const { host } = new pg.Client({ connectionString, ssl: true });
  const [first = false, second] = tlsAttempts(parameters, host);
  const negotiation: object = { sslnegotiation: parameters.get("sslnegotiation") };
  const poolWith = (ssl: pg.PoolConfig["ssl"]): pg.Pool => createPool({ connectionString, ssl, ...negotiation });
  return second === undefined ? poolWith(first) : withFallback(poolWith(first), poolWith(second));
}

export function postgresDialect(url: string): Dialect {
  return new PortableDialect({
    pool: poolFor(url),
    onCreateConnection: async (connection) => void (await connection.executeQuery(CompiledQuery.raw(SETTINGS))),
  });
}
