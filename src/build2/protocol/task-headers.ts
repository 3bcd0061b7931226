// Our additions to `?build-task`. They are HTTP headers, so that the manifests stay as stock agents know them.

/**
 * In a reply without a task, a value that changes when new jobs are queued. A request that sends it back with
 * `WAIT_HEADER` takes no task: it is answered when the value has changed, or the time is up.
 */
export const QUEUE_HEADER = "brep-queue";
/** The longest time to hold a request, in seconds. An agent that sends it asks to be told `QUEUE_HEADER`. */
export const WAIT_HEADER = "brep-wait";
/** The server holds no request for longer than this, which is well within the time-outs of usual proxies. */
export const MAX_WAIT_SECONDS = 30;

/** In a reply with a task, the most that the build may do with the agent's caches. */
export const CACHE_HEADER = "brep-cache";
/**
 * In a reply with a task, the percent-encoded branch or tag that the CI request named. The task's location may have only
 * the commit, which does not tell whose cache to use.
 */
export const BRANCH_HEADER = "brep-branch";
/** In a reply with a task, `true` if the code comes from a fork. The agent must not use its own logins for it. */
export const UNTRUSTED_HEADER = "brep-untrusted";
export const CACHE_ACCESSES = ["none", "read", "write"] as const;
export type CacheAccess = (typeof CACHE_ACCESSES)[number];
