import path from "node:path";
import { signChallenge } from "../../build2/protocol/challenge.js";
import type { BuildResult } from "../../build2/protocol/result.js";
import type { Task, TaskResponse } from "../../build2/protocol/task.js";
import { unquote } from "../../build2/protocol/words.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { joinCredentials } from "../../platform/net/credentials.js";
import { auxiliariesOfTask } from "../auxiliary/choose.js";
import type { AuxiliaryMachine } from "../auxiliary/machine.js";
import { runBuild } from "../build/build.js";
import type { Builder, BuildMachine } from "../build/builder.js";
import { Operations } from "../build/operations.js";
import type { BuildWorkspace } from "../build/workspace.js";
import type { TaskCaches } from "../cache/caches.js";
import { mebibytes } from "../config.js";
import { type FetchPolicy, Repositories } from "../packages/repositories.js";
import { wordsOf } from "../recipe/arguments.js";
import type { ControllerClient } from "./client.js";
import { fetchTask } from "./fetch-task.js";
import { LiveLog } from "./live-log.js";
import type { Outbox } from "./outbox.js";
import { type RetryPolicy, withRetries } from "./retry.js";
import { uploadArtifacts } from "./upload.js";

/** The settings and services that all of an agent's tasks share. */
export interface TaskContext {
  readonly builder: Builder;
  readonly auxiliaries: readonly AuxiliaryMachine[];
  readonly policy: FetchPolicy;
  readonly client: ControllerClient;
  readonly outbox: Outbox;
  readonly retryPolicy: RetryPolicy;
  readonly uploads: boolean;
  readonly agentChecksum: string;
  /** Aborting stops the builds, which are then reported as interrupted. */
  readonly interrupt: AbortSignal;
}

type TaskResult = Omit<BuildResult, "name" | "version">;
const INTERRUPTED: TaskResult = { status: "interrupt", operations: [] };

/** Runs one task from a controller: it builds the package, uploads the artifact and delivers the result. */
export class TaskRunner {
  private readonly task: Task;
  private readonly signature: Buffer | undefined;

  constructor(
    private readonly context: TaskContext,
    private readonly response: TaskResponse,
    private readonly machine: BuildMachine,
    private readonly workspace: BuildWorkspace,
    private readonly caches: TaskCaches | undefined,
    private readonly log: Log,
  ) {
    this.task = response.task;
    this.signature =
      response.challenge === undefined ? undefined : signChallenge(response.challenge, context.builder.key);
  }

  async run(): Promise<void> {
    const { context, response, task, workspace, log } = this;
    const id = path.basename(workspace.directory);
    const pendingResultOf = (result: TaskResult) => ({
      url: response.resultUrl,
      session: response.session,
      signature: this.signature?.toString("base64"),
      agentChecksum: context.agentChecksum,
      result: { name: task.name, version: task.version, ...result },
    });
    // If the agent crashes, its next start sends this result, so the controller need not wait for its time-out.
    await context.outbox.keep(id, pendingResultOf(INTERRUPTED), log);

    const start = Date.now();
    log.info(`building ${response.session}`);
    const result = await this.build().catch((error): TaskResult => {
      if (context.interrupt.aborted) return INTERRUPTED;
      return { status: "abort", operations: [{ name: "fetch", status: "abort", log: `error: ${messageOf(error)}\n` }] };
    });
    const failed = result.operations.find(({ status }) => status !== "success" && status !== "warning");
    const lastLine = failed?.log.trimEnd().split("\n").at(-1);
    const reason = failed ? ` in ${failed.name}: ${lastLine?.replace(/^error: /, "")}` : "";
    log.info(`${result.status} after ${Math.round((Date.now() - start) / 1000)} s${reason}`);

    await context.outbox.keep(id, pendingResultOf(result), log);
    // Removing a large tree takes seconds, for which the verdict need not wait.
    const removal = workspace.remove().catch((error) => log.warning(`unable to clean up: ${messageOf(error)}`));
    await context.outbox.deliver(id, pendingResultOf(result), log).finally(() => removal);
  }

  private async build(): Promise<TaskResult> {
    const { context, response, task, machine, workspace, caches } = this;
    const { builder, interrupt: signal } = context;
    const warnings = [...machine.recipe.warnings, ...task.warningRegexes.map((text) => new RegExp(unquote(text)))];
    using live = this.openLiveLog();
    const operations = new Operations(mebibytes(builder.limits["log-mib"]), warnings, live);
    const configuration = {
      targetConfig: task.targetConfig.map(unquote),
      packageConfig: wordsOf(task.packageConfig ?? ""),
    };
    const maySkip = response.agentChecksum === context.agentChecksum && task.interactive === undefined;
    const repositoryUrl = joinCredentials(task.repositoryUrl, await this.requestCredentials());
    await workspace.create();
    // A fork could name any repository that the agent's logins can read as a prerequisite, and print its files.
    const policy = { ...context.policy, ...(response.isUntrusted && { logins: [] }), cache: caches?.sources };
    // The repositories stay open during the steps, since bpkg may choose a version that has not been fetched.
    await using repositories = new Repositories(policy, workspace, signal);
    const { checksums, isSkipped, built } = await runBuild(
      {
        builder,
        machine,
        workspace,
        id: response.session,
        fetch: () => fetchTask({ ...task, repositoryUrl }, configuration, machine.recipe, repositories),
        caches: caches && {
          sources: caches.sources.used,
          compilerScopeOf: async (root) => caches.scopeOf(await repositories.first(), root),
        },
        isSelfHosted: task.host,
        target: task.target,
        environmentName: task.environment,
        configuration,
        auxiliaries: auxiliariesOfTask(task, context.auxiliaries),
        breakpoint: task.interactive,
        onBreakpoint: (lines) => this.log.info(lines.join("; ")),
        skipIf: maySkip ? task : undefined,
        signal,
      },
      operations,
    );
    if (isSkipped) return { status: "skip", operations: [], ...checksums };
    const finished = { response, workspace, signature: this.signature, operations, log: this.log };
    const isUploaded = !built || (await uploadArtifacts(context, { ...finished, built }));
    return { status: operations.status, operations: operations.results(), ...(isUploaded ? checksums : {}) };
  }

  private openLiveLog(): LiveLog | undefined {
    const { session, logUrl } = this.response;
    if (logUrl === undefined) return undefined;
    const send = (body: string, stopped: AbortSignal) => this.context.client.sendLog(logUrl, body, stopped);
    return new LiveLog({ session, signature: this.signature }, send, this.log);
  }

  private async requestCredentials(): Promise<string | undefined> {
    const { client, builder, interrupt, retryPolicy } = this.context;
    const { credentialsUrl: url, session, challenge } = this.response;
    if (url === undefined || challenge === undefined) return undefined;
    const ask = (): Promise<string> => client.requestCredentials({ url, session, challenge }, builder.key, interrupt);
    return withRetries(ask, retryPolicy, this.log);
  }
}
