import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import {
  type CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  type Driver,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from "kysely";
import { yieldIfDue } from "../process/yielding.js";
import { SqliteConnection, type SqliteSession } from "./sqlite-connection.js";
import { SqliteReader } from "./sqlite-reader.js";

/** A connection that queries and transactions wait for in order of arrival. */
class SharedSession {
  private readonly waiting: (() => void)[] = [];
  private inUse = false;

  constructor(readonly session: SqliteSession) {}

  async acquire(): Promise<this> {
    if (this.inUse) await new Promise<void>((resolve) => this.waiting.push(resolve));
    this.inUse = true;
    return this;
  }

  release(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.inUse = false;
  }

  async close(): Promise<void> {
    await this.acquire();
    await this.session.close();
    this.release();
  }
}

/** Kysely asks for a connection before it says what for, so a lease chooses one only when it is first used. */
class Lease implements DatabaseConnection {
  private held: Promise<SharedSession> | undefined;

  constructor(
    private readonly writer: SharedSession,
    private readonly reader: SharedSession,
  ) {}

  async session(readOnly = false): Promise<SqliteSession> {
    this.held ??= (readOnly ? this.reader : this.writer).acquire();
    return (await this.held).session;
  }

  async executeQuery<Row>(query: CompiledQuery): Promise<QueryResult<Row>> {
    const session = await this.session();
    // Statements run synchronously, so a long series of them would otherwise be one turn of the event loop.
    await yieldIfDue();
    return session.executeQuery(query);
  }

  streamQuery<Row>(): AsyncIterableIterator<QueryResult<Row>> {
    throw new Error("streaming a query is not supported");
  }

  async release(): Promise<void> {
    (await this.held)?.release();
  }
}

function driverOf(writer: SharedSession, reader: SharedSession): Driver {
  return {
    init: async () => undefined,
    acquireConnection: async () => new Lease(writer, reader),
    releaseConnection: (lease: Lease) => lease.release(),
    async beginTransaction(lease: Lease, { accessMode }) {
      const readOnly = accessMode === "read only";
      await (await lease.session(readOnly)).begin(readOnly);
    },
    commitTransaction: async (lease: Lease) => (await lease.session()).commit(),
    rollbackTransaction: async (lease: Lease) => (await lease.session()).rollback(),
    async destroy() {
      // A query that has only just been started takes its place in line first.
      await yieldToEventLoop();
      if (reader !== writer) await reader.close();
      await writer.close();
    },
  };
}

export async function sqliteDialect(file: string, readsInThread = false): Promise<Dialect> {
  const writer = new SharedSession(await SqliteConnection.open(file));
  const driver = driverOf(writer, readsInThread ? new SharedSession(new SqliteReader(file)) : writer);
  return {
    createDriver: () => driver,
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createAdapter: () => new SqliteAdapter(),
    createIntrospector: (database) => new SqliteIntrospector(database),
  };
}
