import { type Dialect, type Driver, SqliteAdapter, SqliteIntrospector, SqliteQueryCompiler } from "kysely";
import { SqliteConnection } from "./sqlite-connection.js";

/** Makes a Kysely driver that shares one connection. Queries and transactions wait for it in order of arrival. */
function driverOf(connection: SqliteConnection): Driver {
  const waiting: (() => void)[] = [];
  let inUse = false;

  async function acquireConnection(): Promise<SqliteConnection> {
    if (inUse) await new Promise<void>((resolve) => waiting.push(resolve));
    inUse = true;
    return connection;
  }

  async function releaseConnection(): Promise<void> {
    const next = waiting.shift();
    if (next) next();
    else inUse = false;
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
