import { existsSync } from "node:fs";
import path from "node:path";
import { type Request, type Response, Router } from "express";
import { Refusal } from "../../platform/errors/refusal.js";
import { send, sendJson, TEXT_TYPE } from "../../platform/http/reply.js";
import type { RemoteJob } from "../queue/job.js";
import { logFile } from "../queue/job-log.js";
import { type BuildsContext, buildJson } from "./build-json.js";
import { requestedJob, sendStoredFile } from "./lookup.js";

const OUTPUTS = ["stdout", "stderr"];

async function finishedJob({ queue }: BuildsContext, request: Request, response: Response): Promise<RemoteJob> {
  const job = await requestedJob(queue, request, response);
  if (!job.outcome) throw new Refusal(404, `no result yet: the build is ${job.status}`);
  return job;
}

async function describeResult(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const job = await finishedJob(builds, request, response);
  const locate = (name: string): string => `/results/${job.id}/${name.split("/").map(encodeURIComponent).join("/")}`;
  sendJson({ request, response }, 200, {
    ...buildJson(builds, job),
    stdout_location: locate("stdout"),
    stderr_location: locate("stderr"),
    files: (job.outcome?.files ?? []).map(({ name, mode, size }) => ({
      location: locate(name) + (OUTPUTS.includes(name) ? "?file" : ""),
      name,
      mode,
      size,
    })),
  });
}

async function sendResultFile(builds: BuildsContext, request: Request, response: Response): Promise<void> {
  const job = await finishedJob(builds, request, response);
  const { directory } = builds.queue.store.directoriesOf(job.id);
  const name = [request.params.name].flat().join("/");
  if (OUTPUTS.includes(name) && !("file" in request.query)) {
    // Only queued builds store stdout and stderr separately. For other builds, stdout is the whole log.
    const file = [path.join(directory, name), ...(name === "stdout" ? [logFile(directory)] : [])].find(existsSync);
    return file ? sendStoredFile(response, file, TEXT_TYPE) : send({ request, response }, 200, TEXT_TYPE, "");
  }
  const file = job.outcome?.files?.find((each) => each.name === name);
  if (!file) throw new Refusal(404, "the build made no such file");
  await sendStoredFile(response, path.join(directory, file.stored), "application/octet-stream");
}

export function resultsRoutes(builds: BuildsContext): Router {
  return Router()
    .get("/results/:id", (request, response) => describeResult(builds, request, response))
    .get("/results/:id/*name", (request, response) => sendResultFile(builds, request, response));
}
