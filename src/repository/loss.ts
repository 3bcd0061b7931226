import { existsSync, lstatSync } from "node:fs";
import path from "node:path";
import { CreationRecord } from "../fsops/creation-record.js";
import { UserError } from "../platform/errors/user-error.js";
import { Layout } from "./store/layout.js";

/** Returns the record that this site has created the repository. Its path is relative, so the site can be moved. */
export function repositoryCreationRecord(directory: string, stateDirectory: string): CreationRecord {
  return new CreationRecord(stateDirectory, "repository", path.relative(stateDirectory, directory));
}

/** Returns an error message if the repository has lost its index, since serving an empty one would hide the loss. */
export function repositoryLoss(directory: string, stateDirectory: string): string | undefined {
  const { current, generations, served } = new Layout(directory);
  const record = repositoryCreationRecord(directory, stateDirectory);
  const wasCreated = record.exists();
  const link = lstatSync(current, { throwIfNoEntry: false });
  if (link?.isSymbolicLink() || (!link && !wasCreated)) return undefined;
  if (link || existsSync(generations)) {
    return (
      `${current} is ${link ? "not a symbolic link" : "missing"}; copy the repository again with its links ` +
      `('cp -a', 'rsync -a'), or remove ${generations} and run 'brep repo import ${directory}', which loses the owners`
    );
  }
  const rebuild = existsSync(served) ? `run 'brep repo import ${directory}' to index its archives again, ` : "";
  return (
    `${directory} has no index, but this site had a repository there; mount it, restore it from a backup, ` +
    `${rebuild}or remove ${record.file} to start again with no packages`
  );
}

/** Stops a writer that would put a new, empty repository in the place of a lost one, after which nothing shows the loss. */
export function refuseLostRepository(directory: string, stateDirectory: string): void {
  const loss = repositoryLoss(directory, stateDirectory);
  if (loss) throw new UserError(loss);
}
