import type { QueryResult } from "kysely";
import { Thread } from "../process/thread.js";
import { type SqliteSession, type Statement, withBuffers } from "./sqlite-connection.js";

export type ReaderRequest = "begin" | "end" | Statement;
export type ReaderAnswer = QueryResult<unknown> | undefined;

/** A read-only connection in a worker thread, where a query can take seconds without blocking the event loop. */
export class SqliteReader implements SqliteSession {
  private readonly thread: Thread<ReaderRequest, ReaderAnswer>;

  constructor(file: string) {
    this.thread = new Thread(new URL("sqlite-reader-main.js", import.meta.url), file);
  }

  async begin(): Promise<void> {
    await this.thread.ask("begin");
  }

  async commit(): Promise<void> {
    await this.thread.ask("end");
  }

  rollback(): Promise<void> {
    return this.commit();
  }

  async executeQuery<Row>({ sql, parameters }: Statement): Promise<QueryResult<Row>> {
    const result = await this.thread.ask({ sql, parameters });
    return { rows: result?.rows.map(withBuffers<Row>) ?? [] };
  }

  close(): Promise<void> {
    return this.thread.stop();
  }
}
