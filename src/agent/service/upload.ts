import path from "node:path";
import type { TaskResponse } from "../../build2/protocol/task.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { makeArtifact } from "../build/artifact.js";
import type { SuccessfulBuild } from "../build/build.js";
import type { Operations } from "../build/operations.js";
import type { BuildWorkspace } from "../build/workspace.js";
import { INSTANCE, packUpload, UPLOAD_TYPE } from "./bindist.js";
import { withRetries } from "./retry.js";
import type { TaskContext } from "./task-runner.js";

interface BuiltTask {
  readonly response: TaskResponse;
  /** The agent's signature of the task's challenge. */
  readonly signature: Buffer | undefined;
  readonly workspace: BuildWorkspace;
  readonly built: SuccessfulBuild;
  readonly operations: Operations;
  readonly log: Log;
}

/** Uploads the build's artifact, if one is wanted. Resolves to false if that failed. */
export async function uploadArtifacts(context: TaskContext, task: BuiltTask): Promise<boolean> {
  const { response, signature, workspace, built, operations, log } = task;
  const url = response.uploadUrls.get(UPLOAD_TYPE);
  if (url === undefined || !context.uploads) return true;
  try {
    const directory = path.join(workspace.directory, INSTANCE);
    const artifact = await makeArtifact(context.builder, workspace, built, directory, context.interrupt);
    if (!artifact) return true;
    const upload = { session: response.session, signature, instance: INSTANCE, archive: `${directory}.tar` };
    await packUpload(artifact, built, upload.archive);
    await withRetries(() => context.client.upload(url, upload, context.interrupt), context.retryPolicy, log);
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
