import { workerData } from "node:worker_threads";
import { answerRequests } from "../process/thread.js";
import { SqliteConnection } from "./sqlite-connection.js";
import type { ReaderAnswer, ReaderRequest } from "./sqlite-reader.js";

// This is the worker thread of a `SqliteReader`.

const connection = SqliteConnection.openForReading(workerData);

answerRequests(async (request: ReaderRequest): Promise<ReaderAnswer> => {
  if (typeof request !== "string") return connection.executeQuery(request);
  await (request === "begin" ? connection.begin(true) : connection.rollback());
  return undefined;
});
