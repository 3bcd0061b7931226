import type { Request, Response } from "express";
import { Refusal } from "../../platform/errors/refusal.js";
import type { RemoteJob } from "../queue/job.js";
import type { JobQueue } from "../queue/job-queue.js";
import { tenantOf } from "./tenants.js";

/** Finds the job that the route's `:id` names. Another tenant's job gets the same 404 as an unknown id. */
export async function requestedJob(queue: JobQueue, request: Request, response: Response): Promise<RemoteJob> {
  const job = await queue.find(tenantOf(response), String(request.params.id));
  if (!job) throw new Refusal(404, "no such build; it may have expired or been deleted");
  return job;
}

/** Aborts when the response has ended or its client has left. */
export function closeSignal(response: Response): AbortSignal {
  const closed = new AbortController();
  if (response.closed) closed.abort();
  else response.once("close", () => closed.abort());
  return closed.signal;
}

/** Sends a stored file, with support for ranges. The sandbox policy keeps a browser from running scripts in it. */
export function sendStoredFile(response: Response, file: string, type: string): Promise<void> {
  const headers = { "Content-Type": type, "Content-Security-Policy": "sandbox" };
  return new Promise((resolve, reject) => {
    response.sendFile(file, { dotfiles: "allow", cacheControl: false, headers }, (error?: Error) => {
      if (error && !response.headersSent && !response.closed && !("code" in error && error.code === "ECONNABORTED")) {
        reject("status" in error && error.status === 404 ? new Refusal(404, "no such file") : error);
      } else resolve();
    });
  });
}
