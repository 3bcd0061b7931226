import type { Dialect, Driver } from "kysely";
import { SqliteAdapter, SqliteIntrospector, SqliteQueryCompiler } from "./kysely.js";
import { SqliteConnection } from "./sqlite-connection.js";

/** Lends the one connection to one user at a time, in the order of asking. */
function driverOf(connection: SqliteConnection): Driver {
  const waiting: (() => void)[] = [];
  let lent = false;

  async function acquireConnection(): Promise<SqliteConnection> {
    if (lent) await new Promise<void>((resolve) => waiting.push(resolve));
    lent = true;
    return connection;
  }

  async function releaseConnection(): Promise<void> {
    const next = waiting.shift();
    if (next) next();
    else lent = false;
  }

  return {
    init: async () => undefined,
    acquireConnection,
    releaseConnection,
    beginTransaction: (_, settings) => connection.begin(settings.accessMode === "read only"),
    commitTransaction: () => connection.commit(),
    rollbackTransaction: () => connection.rollback(),
    async destroy() {
      (await acquireConnection()).close();
      await releaseConnection();
    },
  };
}

export async function sqliteDialect(file: string): Promise<Dialect> {
  const driver = driverOf(await SqliteConnection.open(file));
  return {
    createDriver: () => driver,
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createAdapter: () => new SqliteAdapter(),
    createIntrospector: (database) => new SqliteIntrospector(database),
  };
}
