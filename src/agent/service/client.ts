import { createHash } from "node:crypto";
import { createReadStream, openAsBlob } from "node:fs";
import path from "node:path";
import { parseTaskResponse, type TaskResponse } from "../../builds/protocol/task.js";
import { serializeTaskRequest, type TaskRequest } from "../../builds/protocol/task-request.js";
import { messageOf } from "../../errors/inspect.js";
import { ManifestError } from "../../manifest/manifest.js";

const TASK_SECONDS = 60;
const RESULT_SECONDS = 300;
const UPLOAD_SECONDS = 1800;

/** A request that did not succeed. */
export class RequestFailure extends Error {
  override readonly name = "RequestFailure";

  constructor(
    message: string,
    /** Absent if no answer came. */
    readonly status?: number,
    readonly retryAfterSeconds = 0,
  ) {
    super(message);
  }

  /** Whether the same request may succeed later. */
  get isPassing(): boolean {
    return this.status === undefined || this.status >= 500 || this.status === 408 || this.status === 429;
  }
}

export interface Upload {
  readonly session: string;
  readonly signature: Buffer | undefined;
  readonly instance: string;
  readonly archive: string;
}

export function withoutLogin(address: string | URL): URL {
  return Object.assign(new URL(address), { username: "", password: "" });
}

/** An answer is one line of text, a manifest with a message, or a proxy's page, which is not worth showing. */
function reasonIn(response: Response, text: string): string {
  const location = response.headers.get("location");
  if (location) return `redirected to ${location}`;
  if (/html/.test(response.headers.get("content-type") ?? "")) return response.statusText;
  return (/^message: *(.+)$/m.exec(text.replaceAll("\\\n", ""))?.[1] ?? text.split("\n", 1)[0] ?? "").slice(0, 300);
}

/** The agent's side of the build protocol. Every method throws `RequestFailure`. */
export class Client {
  /** A login in a controller's URL goes to that origin only. */
  constructor(private readonly controllers: readonly string[]) {}

  /** Resolves to `undefined` if there is no work. */
  async askForTask(controller: string, request: TaskRequest, signal: AbortSignal): Promise<TaskResponse | undefined> {
    const url = new URL(controller);
    if (!/^\?build-task(&|$)/.test(url.search)) url.search = `build-task${url.search.replace("?", "&")}`;
    const text = await this.post(url, serializeTaskRequest(request), TASK_SECONDS, signal);
    try {
      return parseTaskResponse(text);
    } catch (error) {
      if (!(error instanceof ManifestError)) throw error;
      throw new RequestFailure(`the answer is not a task (${error.message}); is this the root of a brep server?`);
    }
  }

  async sendResult(url: string, body: string, signal: AbortSignal): Promise<void> {
    await this.post(url, body, RESULT_SECONDS, signal);
  }

  async upload(url: string, { session, signature, instance, archive }: Upload, signal: AbortSignal): Promise<void> {
    const hash = createHash("sha256");
    for await (const chunk of createReadStream(archive)) hash.update(chunk);
    const form = new FormData();
    form.set("session", session);
    if (signature) form.set("challenge", signature.toString("base64"));
    form.set("instance", instance);
    form.set("sha256sum", hash.digest("hex"));
    form.set("archive", await openAsBlob(archive), path.basename(archive));
    await this.post(url, form, UPLOAD_SECONDS, signal);
  }

  private loginFor({ origin }: URL): Record<string, string> {
    const known = this.controllers.map((text) => new URL(text)).find((url) => url.origin === origin);
    if (!known?.username && !known?.password) return {};
    const login = Buffer.from(decodeURIComponent(`${known.username}:${known.password}`));
    return { authorization: `Basic ${login.toString("base64")}` };
  }

  private async post(address: string | URL, body: string | FormData, seconds: number, signal: AbortSignal) {
    if (!URL.canParse(String(address))) throw new RequestFailure(`the controller gave the invalid URL ${address}`, 400);
    const url = withoutLogin(address);
    const stop = new AbortController();
    const abort = (): void => stop.abort(new Error("the agent is stopping"));
    const timer = setTimeout(() => stop.abort(new Error(`no answer in ${seconds} seconds`)), seconds * 1000);
    signal.addEventListener("abort", abort);
    try {
      const type = typeof body === "string" ? { "content-type": "text/manifest" } : undefined;
      const headers = { "user-agent": "brep-ts", ...type, ...this.loginFor(url) };
      const response = await fetch(url, { method: "POST", body, headers, redirect: "manual", signal: stop.signal });
      const text = await response.text();
      if (response.ok) return text;
      const retryAfter = Number(response.headers.get("retry-after")) || 0;
      throw new RequestFailure(
        `${url} answered ${response.status}: ${reasonIn(response, text)}`,
        response.status,
        retryAfter,
      );
    } catch (error) {
      if (error instanceof RequestFailure) throw error;
      const cause = (error instanceof Error && error.cause) || error;
      throw new RequestFailure(`${url}: ${messageOf(cause instanceof AggregateError ? cause.errors[0] : cause)}`);
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", abort);
    }
  }
}
