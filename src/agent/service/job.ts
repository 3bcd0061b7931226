import path from "node:path";
import { signChallenge } from "../../build2/protocol/challenge.js";
import type { BuildResult } from "../../build2/protocol/result.js";
import type { Task, TaskResponse } from "../../build2/protocol/task.js";
import { unquote } from "../../build2/protocol/words.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { makeArtifact } from "../build/artifact.js";
import { type Product, runBuild } from "../build/build.js";
import type { Builder, BuildMachine } from "../build/builder.js";
import { Operations } from "../build/operations.js";
import type { Workspace } from "../build/workspace.js";
import { mebibytes } from "../config.js";
import { type FetchPolicy, Repositories } from "../packages/repositories.js";
import { wordsOf } from "../recipe/arguments.js";
import { INSTANCE, packUpload, UPLOAD_TYPE } from "./bindist.js";
import type { Client } from "./client.js";
import { fetchTask } from "./fetch-task.js";
import type { Outbox } from "./outbox.js";
import { type Patience, withRetries } from "./retry.js";

/** What an agent's jobs share. */
export interface JobContext {
  readonly builder: Builder;
  readonly policy: FetchPolicy;
  readonly client: Client;
  readonly outbox: Outbox;
  readonly patience: Patience;
  readonly uploads: boolean;
  readonly agentChecksum: string;
  /** Stops the builds, which are then given back. */
  readonly interrupt: AbortSignal;
}

type Ending = Omit<BuildResult, "name" | "version">;
const INTERRUPTED: Ending = { status: "interrupt", operations: [] };

/** One task, from the controller's answer to the delivered result. */
export class Job {
  private readonly task: Task;
  private readonly signature: Buffer | undefined;

  constructor(
    private readonly context: JobContext,
    private readonly response: TaskResponse,
    private readonly machine: BuildMachine,
    private readonly workspace: Workspace,
    private readonly log: Log,
  ) {
    this.task = response.task;
    this.signature =
      response.challenge === undefined ? undefined : signChallenge(response.challenge, context.builder.key);
  }

  async run(): Promise<void> {
    const { context, response, task, workspace, log } = this;
    const id = path.basename(workspace.directory);
    const letterOf = (ending: Ending) => ({
      url: response.resultUrl,
      session: response.session,
      signature: this.signature?.toString("base64"),
      agentChecksum: context.agentChecksum,
      result: { name: task.name, version: task.version, ...ending },
    });
    // After a crash this gives the task back, so that the controller need not wait for its timeout.
    await context.outbox.keep(id, letterOf(INTERRUPTED), log);

    const start = Date.now();
    log.info(`building ${response.session}`);
    const ending = await this.build().catch((error): Ending => {
      if (context.interrupt.aborted) return INTERRUPTED;
      return { status: "abort", operations: [{ name: "fetch", status: "abort", log: `error: ${messageOf(error)}\n` }] };
    });
    const failed = ending.operations.find(({ status }) => status !== "success" && status !== "warning");
    const reason = failed
      ? ` in ${failed.name}: ${failed.log
          .trimEnd()
          .split("\n")
          .at(-1)
          ?.replace(/^error: /, "")}`
      : "";
    log.info(`${ending.status} after ${Math.round((Date.now() - start) / 1000)} s${reason}`);

    await context.outbox.keep(id, letterOf(ending), log);
    await workspace.remove().catch((error) => log.warning(`unable to clean up: ${messageOf(error)}`));
    await context.outbox.deliver(id, letterOf(ending), log);
  }

  private async build(): Promise<Ending> {
    const { context, response, task, machine, workspace } = this;
    const { builder, interrupt: signal } = context;
    const warnings = [...machine.recipe.warnings, ...task.warningRegexes.map((text) => new RegExp(unquote(text)))];
    const operations = new Operations(mebibytes(builder.limits["log-mib"]), warnings);
    const configuration = {
      targetConfig: task.targetConfig.map(unquote),
      packageConfig: wordsOf(task.packageConfig ?? ""),
    };
    const maySkip = response.agentChecksum === context.agentChecksum && task.interactive === undefined;
    await workspace.create();
    const { checksums, isSkipped, product } = await runBuild(
      {
        builder,
        machine,
        workspace,
        id: response.session,
        async fetch() {
          await using repositories = new Repositories(context.policy, workspace, signal);
          return await fetchTask(task, configuration, machine.recipe, repositories);
        },
        target: task.target,
        environmentName: task.environment,
        configuration,
        breakpoint: task.interactive,
        onBreakpoint: (lines) => this.log.info(lines.join("; ")),
        skipIf: maySkip ? task : undefined,
        signal,
      },
      operations,
    );
    if (isSkipped) return { status: "skip", operations: [], ...checksums };
    const isUploaded = !product || (await this.upload(product, operations));
    return { status: operations.status, operations: operations.results(), ...(isUploaded ? checksums : {}) };
  }

  /** Resolves to whether the controller has all that it should. */
  private async upload(product: Product, operations: Operations): Promise<boolean> {
    const { context, response, workspace, signature, log } = this;
    const url = response.uploadUrls.get(UPLOAD_TYPE);
    if (url === undefined || !context.uploads) return true;
    try {
      const directory = path.join(workspace.directory, INSTANCE);
      const artifact = await makeArtifact(context.builder, workspace, product, directory, context.interrupt);
      if (!artifact) return true;
      const upload = { session: response.session, signature, instance: INSTANCE, archive: `${directory}.tar` };
      await packUpload(artifact, product, upload.archive);
      await withRetries(() => context.client.upload(url, upload, context.interrupt), context.patience, log);
      operations.enter("upload").note(
        Object.values(artifact)
          .map((file) => `uploaded ${path.basename(file)}`)
          .join("\n"),
      );
      return true;
    } catch (error) {
      context.interrupt.throwIfAborted();
      operations.enter("upload");
      operations.fail("error", messageOf(error));
      return false;
    }
  }
}
