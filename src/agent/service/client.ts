import type { KeyObject } from "node:crypto";
import { createReadStream } from "node:fs";
import { STATUS_CODES } from "node:http";
import { unescape as percentDecode } from "node:querystring";
import { text as readText } from "node:stream/consumers";
import {
  CREDENTIALS_HEADER,
  type CredentialsClaim,
  parseCredentials,
  serializeCredentialsRequest,
} from "../../build2/protocol/credentials.js";
import { LOG_HEADER } from "../../build2/protocol/live-log.js";
import { parseTaskResponse, type TaskResponse } from "../../build2/protocol/task.js";
import {
  BRANCH_HEADER,
  CACHE_ACCESSES,
  CACHE_HEADER,
  MAX_WAIT_SECONDS,
  QUEUE_HEADER,
  UNTRUSTED_HEADER,
  WAIT_HEADER,
} from "../../build2/protocol/task-headers.js";
import { serializeTaskRequest, type TaskRequest } from "../../build2/protocol/task-request.js";
import { sha256Of } from "../../fsops/sha256.js";
import { ManifestError } from "../../manifest/manifest.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { basicAuthorization } from "../../platform/net/location.js";
import { type HttpResponse, request, TimedOut, TooLarge } from "../../platform/net/request.js";
import { isHttpUrl } from "../config.js";
import { type Content, formWithFile } from "./form.js";

const TASK_SECONDS = 60;
const RESULT_SECONDS = 300;
const UPLOAD_SECONDS = 1800;
const MAX_RESPONSE_BYTES = 16 * 1024 * 1024;

/** The error for a request to a controller that did not succeed. */
export class RequestFailure extends Error {
  override readonly name = "RequestFailure";

  constructor(
    message: string,
    /** The HTTP status, or `undefined` if no response came. */
    readonly status?: number,
    readonly retryAfterSeconds = 0,
  ) {
    super(message);
  }

  /** Whether the same request may succeed later. */
  get isTransient(): boolean {
    return this.status === undefined || this.status >= 500 || this.status === 408 || this.status === 429;
  }
}

export interface ArtifactUpload {
  readonly session: string;
  readonly signature: Buffer | undefined;
  readonly instance: string;
  readonly archive: string;
}

interface TaskAnswer {
  readonly response?: TaskResponse;
  /** With no task, what `waitForJobs` takes. An upstream controller gives none. */
  readonly queueMark?: string | undefined;
}

interface Answer extends Pick<HttpResponse, "headers"> {
  readonly text: string;
}

export function withoutLogin(address: string | URL): URL {
  return Object.assign(new URL(address), { username: "", password: "" });
}

/** Extracts the reason from an error response, which is text or a manifest. A proxy's HTML page is not shown. */
function reasonIn({ status, headers }: HttpResponse, text: string): string {
  if (headers.location) return `redirected to ${headers.location}`;
  if (/html/.test(headers["content-type"] ?? "")) return STATUS_CODES[status] ?? "";
  return (/^message: *(.+)$/m.exec(text.replaceAll("\\\n", ""))?.[1] ?? text.split("\n", 1)[0] ?? "").slice(0, 300);
}

function explain(error: unknown, seconds: number): string {
  if (error instanceof TimedOut) return `no answer in ${seconds} seconds${error.via}`;
  return error instanceof TooLarge ? `the answer is larger than ${MAX_RESPONSE_BYTES} bytes` : messageOf(error);
}

function manifestBody(body: string, headers: Readonly<Record<string, string>> = {}): Content {
  return { headers: { "content-type": "text/manifest", ...headers }, body };
}

function taskUrlOf(controller: string): URL {
  const url = new URL(controller);
  if (!/^\?build-task(&|$)/.test(url.search)) url.search = `build-task${url.search.replace("?", "&")}`;
  return url;
}

function parseTaskOrFail(text: string): TaskResponse | undefined {
  try {
    return parseTaskResponse(text);
  } catch (error) {
    if (!(error instanceof ManifestError)) throw error;
    throw new RequestFailure(`the answer is not a task (${error.message}); is this the root of a brep server?`);
  }
}

/** The agent's side of the build protocol. Every method throws `RequestFailure`. */
export class ControllerClient {
  /** A login in a controller's URL is sent only to that controller's origin. */
  constructor(private readonly controllers: readonly string[]) {}

  /** Asks a controller for a task. */
  async requestTask(controller: string, offer: TaskRequest, signal: AbortSignal, log: Log): Promise<TaskAnswer> {
    const url = taskUrlOf(controller);
    const content = manifestBody(serializeTaskRequest(offer), { [WAIT_HEADER]: "0" });
    const { text, headers } = await this.send(url.href, content, TASK_SECONDS, signal);
    const task = parseTaskOrFail(text);
    if (!task) return { queueMark: headers[QUEUE_HEADER]?.toString() };

    const given = headers[CACHE_HEADER];
    const cacheAccess = given === undefined ? undefined : (CACHE_ACCESSES.find((each) => each === given) ?? "none");
    const branch = headers[BRANCH_HEADER] && percentDecode(headers[BRANCH_HEADER].toString());
    const isUntrusted = UNTRUSTED_HEADER in headers;
    const response = { ...task, cacheAccess, branch, isUntrusted, logUrl: headers[LOG_HEADER]?.toString() };
    const credentialsUrl = headers[CREDENTIALS_HEADER];
    if (typeof credentialsUrl !== "string") return { response };
    // Otherwise one controller could take a task from another, and have this agent fetch its credentials.
    const isOwn = this.controllers.length === 1 || credentialsUrl.startsWith(`${url.origin}/`);
    if (isOwn) return { response: { ...response, credentialsUrl } };
    log.warning(`credentials are not fetched from ${credentialsUrl}; name the controller by that host`);
    return { response };
  }

  /** Waits up to `seconds`, and resolves to whether jobs have been queued since `mark`. It is safe to abort. */
  async waitForJobs(controller: string, mark: string, seconds: number, signal: AbortSignal): Promise<boolean> {
    const content = manifestBody("", { [QUEUE_HEADER]: mark, [WAIT_HEADER]: seconds.toFixed(3) });
    const { headers } = await this.send(taskUrlOf(controller).href, content, MAX_WAIT_SECONDS + TASK_SECONDS, signal);
    return headers[QUEUE_HEADER] !== mark;
  }

  /** Proves the agent's key, and resolves to the credentials of a task's repository. */
  async requestCredentials(claim: CredentialsClaim, key: KeyObject, signal: AbortSignal): Promise<string> {
    const body = manifestBody(serializeCredentialsRequest(claim, key));
    const { text } = await this.send(claim.url, body, TASK_SECONDS, signal);
    try {
      return parseCredentials(text);
    } catch (error) {
      if (!(error instanceof ManifestError)) throw error;
      throw new RequestFailure(`${claim.url} did not answer with credentials`, 400);
    }
  }

  async sendLog(url: string, body: string, signal: AbortSignal): Promise<void> {
    await this.send(url, manifestBody(body), TASK_SECONDS, signal);
  }

  async sendResult(url: string, body: string, signal: AbortSignal): Promise<void> {
    await this.send(url, manifestBody(body), RESULT_SECONDS, signal);
  }

  async upload(
    url: string,
    { session, signature, instance, archive }: ArtifactUpload,
    signal: AbortSignal,
  ): Promise<void> {
    const challenge = signature && { challenge: signature.toString("base64") };
    const fields = { session, ...challenge, instance, sha256sum: await sha256Of(createReadStream(archive)) };
    await this.send(url, await formWithFile(fields, "archive", archive), UPLOAD_SECONDS, signal);
  }

  private async send(address: string, content: Content, seconds: number, signal: AbortSignal): Promise<Answer> {
    if (!isHttpUrl(address)) throw new RequestFailure(`the controller gave the invalid URL ${address}`, 400);
    const url = withoutLogin(address);
    const controller = this.controllers.map((text) => new URL(text)).find(({ origin }) => origin === url.origin);
    const fail = (error: unknown): never => {
      throw new RequestFailure(`${url}: ${signal.aborted ? "the agent is stopping" : explain(error, seconds)}`);
    };
    const response = await request(url, {
      method: "POST",
      headers: { ...content.headers, authorization: controller && basicAuthorization(controller) },
      body: content.body,
      maxBytes: MAX_RESPONSE_BYTES,
      timeoutSeconds: seconds,
      signal,
    }).catch(fail);
    const text = await readText(response.body).catch(fail);
    const { status, headers, via } = response;
    if (status >= 200 && status < 300) return { text, headers };
    const message = `${url} answered ${status}${via}: ${reasonIn(response, text)}`;
    throw new RequestFailure(message, status, Number(headers["retry-after"]) || 0);
  }
}
