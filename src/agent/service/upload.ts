import path from "node:path";
import type { TaskResponse } from "../../build2/protocol/task.js";
import { messageOf } from "../../platform/errors/message.js";
import type { Log } from "../../platform/log/log.js";
import { makeArtifact } from "../build/artifact.js";
import type { SuccessfulBuild } from "../build/build.js";
import { ARCHIVE, collectDistributions, findPackages, withArtifact } from "../build/distributions.js";
import type { Operations } from "../build/operations.js";
import type { BuildWorkspace } from "../build/workspace.js";
import { packUpload, UPLOAD_TYPE } from "./bindist.js";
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

/** Uploads the build's artifact and distribution packages, if they are wanted. Resolves to false if that failed. */
export async function uploadArtifacts(context: TaskContext, task: BuiltTask): Promise<boolean> {
  const { response, signature, workspace, built, operations, log } = task;
  const url = response.uploadUrls.get(UPLOAD_TYPE);
  const { builder, interrupt } = context;
  try {
    if (url === undefined || !context.uploads) {
      const reason = url === undefined ? "the controller takes none for this build" : "this agent's uploads are off";
      if (await findPackages(workspace, built)) operations.note(`note: no package is uploaded: ${reason}`);
      return true;
    }
    const directory = path.join(workspace.directory, "upload");
    const artifact = await makeArtifact(builder, workspace, built, path.join(directory, ARCHIVE), interrupt);
    const made = await collectDistributions(builder, workspace, built, directory, operations);
    for (const distribution of withArtifact(made, artifact, built)) {
      const { instance, files } = distribution;
      const upload = {
        session: response.session,
        signature,
        instance,
        archive: path.join(directory, `${instance}.tar`),
      };
      await packUpload(distribution, built, path.join(directory, instance), upload.archive);
      await withRetries(() => context.client.upload(url, upload, interrupt), context.retryPolicy, log);
      operations.enter("upload").note(files.map(({ file }) => `uploaded ${path.basename(file)}`).join("\n"));
    }
    return true;
  } catch (error) {
    context.interrupt.throwIfAborted();
    operations.enter("upload");
    operations.fail("error", messageOf(error));
    return false;
  }
}
