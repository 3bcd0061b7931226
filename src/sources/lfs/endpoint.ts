import type { RepositoryLocation } from "../../build2/location.js";
import { SourceError } from "../source.js";

/** Finds a repository's LFS server as git-lfs does. `config` holds the settings in the commit's `.lfsconfig`. */
export function lfsEndpoint(repository: RepositoryLocation, config: ReadonlyMap<string, string>): URL {
  const configured = config.get("lfs.url") || config.get("remote.origin.lfsurl");
  const url = overHttp(configured || repository.url);
  const path = url.pathname.replace(/\/$/, "");
  url.pathname = configured ? path : `${path.replace(/(\.git)?$/, ".git")}/info/lfs`;
  return withLogin(url, new URL(repository.url));
}

/** Copies the user and password of `holder` to `url`, if `url` has none and is of the same origin. */
export function withLogin(url: URL, holder: URL): URL {
  if (url.origin !== holder.origin || url.username || url.password) return url;
  return Object.assign(new URL(url), { username: holder.username, password: holder.password });
}

/** Turns a git or SSH address into HTTPS on the same host, as git-lfs does. Only a `git://` URL keeps its port. */
function overHttp(address: string): URL {
  const text = address
    .replace(/^(?:[^/:@]+@)?([^/:]+):(?!\/\/)\/?/, "https://$1/")
    .replace(/^ssh:\/\/(?:[^/]*@)?([^/]+?)(?::\d+)?\//, "https://$1/")
    .replace(/^git:\/\/(?:[^/]*@)?/, "https://");
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text);
  throw new SourceError("the repository has no LFS server that HTTP can reach; name one as lfs.url in .lfsconfig");
}
