import type { RepositoryLocation } from "../build2/location.js";
import { AllowList } from "../platform/net/allow-list.js";
import { bracketed } from "../platform/net/location.js";

/** Allows a repository's own host, even a private one, as the operator named it. Other hosts must be public. */
export function allowListFor({ isLocal, scheme, host, port }: RepositoryLocation): AllowList {
  return new AllowList([isLocal ? "file:///" : `${scheme}://${bracketed(host)}${port ? `:${port}` : ""}`, "*"]);
}
