import { withoutCredentials } from "../../build2/location.js";
import type { TaskResponse } from "../../build2/protocol/task.js";
import type { CacheAccess } from "../../build2/protocol/task-headers.js";
import { parseRefFilters } from "../../build2/ref-filter.js";
import { referencesNamed } from "../../sources/git/references.js";
import type { SourceRepository } from "../../sources/source.js";
import type { FetchedPackage } from "../packages/source.js";
import type { CompilerScope } from "./compiler.js";
import { CachedSources, type RunningDownloads } from "./sources.js";
import type { CacheStore } from "./store.js";

/** What one task may use of the agent's caches. docs/agents/caches.md gives the rules. */
export interface TaskCaches {
  readonly sources: CachedSources;
  /** Chooses the compiler cache, if the task may have one, once the package has been fetched from its repository. */
  scopeOf(repository: SourceRepository | undefined, root: FetchedPackage): CompilerScope | undefined;
}

function accessOf({ cacheAccess, agentChecksum, task }: TaskResponse): CacheAccess {
  // At a breakpoint, someone can do things that the sources do not.
  if (task.interactive !== undefined) return "none";
  // An upstream server asks for a forced or hard rebuild by leaving out the agent's checksum of the earlier build.
  return cacheAccess ?? (task.workerChecksum !== undefined && agentChecksum === undefined ? "none" : "write");
}

/** Finds the one branch or tag that a task is for. A location with several could mix the code of all of them. */
function referenceOf({ location, references = [] }: SourceRepository, { branch }: TaskResponse) {
  const [filter, ...others] = location.type === "git" ? parseRefFilters(location.fragment) : [];
  const name = filter?.name ?? (filter?.commit && branch);
  const found = name && others.length === 0 ? referencesNamed(name, references) : [];
  return found.length === 1 ? found[0] : undefined;
}

/** The caches of an agent. */
export class Caches {
  private readonly running: RunningDownloads = new Map();

  constructor(private readonly store: CacheStore) {}

  forTask(controller: string, response: TaskResponse): TaskCaches | undefined {
    const { store } = this;
    const access = accessOf(response);
    if (access === "none" || store.maxBytes === 0) return undefined;
    const { session, task } = response;
    // A session starts with the id of its CI request, which a published package does not have.
    const isPublished = session.startsWith("/");
    const scopeOf: TaskCaches["scopeOf"] = (repository, root) => {
      const reference = repository && referenceOf(repository, response);
      if (!reference || isPublished) return undefined;
      const { url } = withoutCredentials(repository.location);
      // A request can override the package configuration, and a configuration can run any command.
      const configuration = [task.target, task.environment, task.targetConfig, task.packageConfig];
      return {
        store,
        key: [controller, url, reference.name, configuration],
        reference: reference.name,
        // A request can name any commit after any branch. Even an ancestor may hold code that the branch has rejected.
        mayWrite: access === "write" && reference.commit === root.digest.gitCommit,
      };
    };
    return { sources: new CachedSources(store, this.running, access === "write"), scopeOf };
  }
}
