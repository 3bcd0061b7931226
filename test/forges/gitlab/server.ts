import { text } from "node:stream/consumers";
import { gitServer } from "../../sources/git-server.js";

// The part of GitLab's REST API that the adapter uses, written from GitLab's documentation, over a real git repository.

export const TOKEN = "a-token-for-the-tests";
export const [PROJECT, FORK] = [15, 16];
export const PATH = "team/tools/tide";

const notFound = (what) => [404, { message: `404 ${what} Not Found` }];

/** Adds or updates a status. One that is under way cannot be repeated or go back, and a finished one is replaced. */
function setStatus(gitlab, project, sha, { state, ref, name, ...rest }) {
  if (!["pending", "running", "success", "failed", "canceled"].includes(state)) {
    return [400, { error: "state does not have a valid value" }];
  }
  if (gitlab.forbidden.includes(`${project} ${ref}`)) return [403, { message: "403 Forbidden" }];
  const [tooLong] = Object.entries({ ref, ...rest }).find(([, value]) => [...value].length > 255) ?? [];
  if (tooLong) return [400, { message: { [tooLong]: ["is too long (maximum is 255 characters)"] } }];
  const last = gitlab.status(sha, ref, project)?.status;
  if ((last === "running" && state === "running") || (["pending", "running"].includes(last) && state === "pending")) {
    const event = state === "pending" ? "enqueue" : "run";
    return [400, { message: `Cannot transition status via :${event} from :${last}` }];
  }
  gitlab.statuses.push({ project, sha, ref, name, status: state, ...rest });
  return [201, gitlab.statuses.at(-1)];
}

function answer(gitlab, { method, url, headers }, body) {
  if (headers.authorization !== `Bearer ${TOKEN}`) return [401, { message: "401 Unauthorized" }];
  const parts = new URL(url, gitlab.url).pathname.split("/").slice(3).map(decodeURIComponent);
  const [resource, id, kind, ...rest] = parts;
  const commitAt = (name) => {
    try {
      return gitlab.repository.git("rev-parse", "--quiet", "--verify", `${name}^{commit}`);
    } catch {
      return undefined;
    }
  };

  if (resource === "personal_access_tokens" && id === "self") return [200, gitlab.token];
  if (resource === "projects" && id === undefined) return [200, gitlab.memberships];
  if (resource !== "projects" || !gitlab.visible.includes(Number(id))) return notFound("Project");
  if (kind === undefined) return [200, { id: PROJECT, path_with_namespace: PATH, visibility: gitlab.visibility }];
  if (kind === "repository" && rest.length === 2) {
    const commit = commitAt(`refs/${rest[0] === "tags" ? "tags" : "heads"}/${rest[1]}`);
    return commit ? [200, { name: rest[1], commit: { id: commit } }] : notFound(rest[0] === "tags" ? "Tag" : "Branch");
  }
  if (kind === "merge_requests") {
    const request = gitlab.mergeRequests[rest[0]];
    return request ? [200, { sha: commitAt(`refs/merge-requests/${rest[0]}/head`), ...request }] : notFound("Request");
  }
  if (kind === "statuses" && method === "POST") {
    return commitAt(rest[0]) ? setStatus(gitlab, Number(id), rest[0], JSON.parse(body)) : notFound("Commit");
  }
  return [404, { error: "404 Not Found" }];
}

/** A GitLab with one project. Tests change its fields to change what it answers. */
export async function startGitlab() {
  async function serveApi(request, response) {
    const body = await text(request);
    const proper = () => answer(gitlab, request, body);
    const fault = request.method === "POST" ? gitlab.statusFaults.shift() : undefined;
    const [status, reply, headers] = fault ? fault(proper) : proper();
    response.writeHead(status, headers).end(typeof reply === "string" ? reply : JSON.stringify(reply));
  }
  const server = await gitServer({
    intercept(request, response) {
      if (request.url.startsWith("/api/v4/")) return Boolean(serveApi(request, response));
      const password = atob(request.headers.authorization?.replace("Basic ", "") ?? "").split(":")[1];
      if (gitlab.allowsAnonymous || password === TOKEN) return false;
      return Boolean(response.writeHead(401, { "www-authenticate": 'Basic realm="GitLab"' }).end());
    },
  });
  const gitlab = {
    ...server,
    repository: server.repository(`${PATH}.git`),
    visibility: "private",
    allowsAnonymous: false,
    token: { scopes: ["api"], expires_at: null },
    memberships: [{ id: PROJECT }],
    /** The projects that the token can see, and each `PROJECT REF` on which it may set no status. */
    visible: [PROJECT, FORK],
    forbidden: [],
    mergeRequests: {},
    statuses: [],
    /** Each answers one request to set a status. It is given a function that does so properly. */
    statusFaults: [],
    status: (sha, ref, project = PROJECT) =>
      gitlab.statuses.findLast((each) => each.sha === sha && each.ref === ref && each.project === project),
  };
  return gitlab;
}
