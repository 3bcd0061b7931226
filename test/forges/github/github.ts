import { createPublicKey, generateKeyPairSync, randomUUID } from "node:crypto";
import { json } from "node:stream/consumers";
import { jwtVerify } from "jose";
import { expect, onTestFinished } from "vitest";
import { gitServer } from "../../sources/git-server.js";
import { replyExample, replyProblems, requestProblems } from "./schemas.js";

export const APP_ID = 4711;
export const INSTALLATION_ID = 99;

/** A key in the form in which GitHub hands one out. */
export const newAppKey = () =>
  generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ type: "pkcs1", format: "pem" });
export const APP_KEY = newAppKey();

const API_PATH = "/api/v3";
export const failure = (status, message, headers = {}) => [status, { message }, headers];

/** The operations that the App's own token allows. The others need an installation's. */
const appOperations = (github) => ({
  "GET /app": () => [200, { ...replyExample("integration"), id: APP_ID, ...github.app }],
  "GET /app/hook/config": () => [200, { ...replyExample("webhook-config"), ...github.hook }],
  "POST /app/installations/{installation_id}/access_tokens": ({ installation_id }, body) => {
    if (Number(installation_id) !== INSTALLATION_ID) return failure(404, "Not Found");
    const token = `ghs_${randomUUID()}`;
    github.tokens.set(token, { permissions: github.app.permissions, ...body });
    return [201, { token, expires_at: new Date(Date.now() + 3600_000).toISOString() }];
  },
});

function updateCheck(check, { output, ...values }) {
  // As on GitHub, a completed check never goes back, and annotations add up.
  if (check.status === "completed" && values.status !== "completed") delete values.status;
  Object.assign(check, values, output && { title: output.title, summary: output.summary });
  check.annotations.push(...(output?.annotations ?? []));
  return checkReply(check);
}

function checkReply({ id, name, head_sha, status, conclusion = null, external_id = null, details_url = null }) {
  return { ...replyExample("check-run"), id, name, head_sha, status, conclusion, external_id, details_url };
}

/** An example reply about a git object, which points at the object that `revision` names. */
function pointingAt(example, repository, revision) {
  const sha = repository.git("rev-parse", revision);
  return { ...example, object: { ...example.object, sha, type: repository.git("cat-file", "-t", sha) } };
}

const repositoryOperations = (github) => ({
  "GET /repos/{owner}/{repo}/git/ref/{ref}": ({ repository, ref }) =>
    repository.git("for-each-ref", `refs/${ref}`)
      ? [200, pointingAt({ ...replyExample("git-ref"), ref: `refs/${ref}` }, repository, `refs/${ref}`)]
      : failure(404, "Not Found"),
  "GET /repos/{owner}/{repo}/git/tags/{tag_sha}": ({ repository, tag_sha }) => [
    200,
    pointingAt(replyExample("git-tag"), repository, `${tag_sha}^{}`),
  ],
  "GET /repos/{owner}/{repo}/git/commits/{commit_sha}": ({ repository, commit_sha }) => {
    const example = replyExample("git-commit-2");
    const parents = repository.git("rev-parse", `${commit_sha}^@`).split("\n");
    return [200, { ...example, sha: commit_sha, parents: parents.map((sha) => ({ ...example.parents[0], sha })) }];
  },
  "GET /repos/{owner}/{repo}/git/trees/{tree_sha}": ({ repository, tree_sha }) => {
    const example = replyExample("git-tree-response-recursively-retrieving-a-tree");
    const paths = repository.git("ls-tree", "-r", "--name-only", tree_sha).split("\n");
    return [200, { ...example, tree: paths.map((path) => ({ ...example.tree[0], type: "blob", path })) }];
  },
  "GET /repos/{owner}/{repo}/pulls/{pull_number}": ({ repository, pull_number }) => {
    const pull = repository.pulls.get(Number(pull_number));
    if (!pull) return failure(404, "Not Found");
    const { sha, isFork, into = "main", ...values } = pull;
    // The example's labels and teams do not follow the schema.
    const example = { ...replyExample("pull-request"), labels: [], requested_teams: [] };
    const repo = { ...example.base.repo, id: example.base.repo.id + Number(isFork) };
    return [200, { ...example, ...values, base: { ...example.base, ref: into }, head: { ...example.head, sha, repo } }];
  },
  "GET /repos/{owner}/{repo}/commits/{ref}/check-runs": ({ ref }) => {
    const check_runs = Object.values(github.checksOn(ref)).map(checkReply);
    return [200, { total_count: check_runs.length, check_runs }];
  },
  "POST /repos/{owner}/{repo}/check-runs": ({ repository }, body) => {
    const check = { id: github.checks.length + 1, repository, status: "queued", annotations: [] };
    github.checks.push(check);
    return [201, updateCheck(check, body)];
  },
  "PATCH /repos/{owner}/{repo}/check-runs/{check_run_id}": ({ repository, check_run_id }, body) => {
    const check = github.checks[check_run_id - 1];
    return check?.repository === repository ? [200, updateCheck(check, body)] : failure(404, "Not Found");
  },
});

function findRoute(operations, method, pathname) {
  for (const route of Object.keys(operations)) {
    const pattern = route.replace(/{(\w+)}/g, "(?<$1>[^/]+)");
    const match = new RegExp(`^${pattern}$`).exec(`${method} ${pathname}`);
    const entries = Object.entries(match?.groups ?? {}).map(([name, value]) => [name, decodeURIComponent(value)]);
    if (match) return { route, parameters: Object.fromEntries(entries) };
  }
  return undefined;
}

const mayReach = (grant, repository) => grant !== undefined && (grant.repository_ids?.includes(repository.id) ?? true);

/**
 * A GitHub Enterprise Server on loopback, with one App and real git repositories. Each request and reply of its API is
 * checked against GitHub's published schemas, and a mismatch fails the test.
 */
export async function startGitHub() {
  const problems = [];
  const github = {
    url: "",
    apiUrl: "",
    app: {
      permissions: { checks: "write", contents: "read", metadata: "read", pull_requests: "read" },
      events: ["check_suite", "pull_request", "push"],
    },
    hook: { url: `https://ci.example.org/?ci-github&app-id=${APP_ID}&warning=failure`, secret: "********" },
    repositories: new Map(),
    /** The new names of renamed repositories. */
    renamed: new Map(),
    tokens: new Map(),
    /** Every check run, in the order of creation. */
    checks: [],
    /** Every call of the API, as `{ route, url, body, status }`. */
    calls: [],
    /** The claims of the last token that the App signed. */
    claims: undefined,
    /** In private mode, even a public repository needs a login. */
    isInPrivateMode: false,
    rateLimit: { limit: 5000, remaining: 5000 },
    /** May answer a call in GitHub's place, with `[status, body, headers]`. `proceed` does what GitHub would. */
    intercept: (_route, _body, _proceed) => undefined,
    repository(name, { isPrivate = false } = {}) {
      const id = 1000 + github.repositories.size;
      const values = { id, nodeId: `R_node${id}`, name, isPrivate, pulls: new Map() };
      const repository = { ...server.repository(`acme/${name}.git`), ...values };
      github.repositories.set(name, repository);
      return repository;
    },
    /** The checks that GitHub shows on a commit: the newest of each name. */
    checksOn: (commit) =>
      Object.fromEntries(github.checks.filter(({ head_sha }) => head_sha === commit).map((each) => [each.name, each])),
  };
  const [forApp, forRepository] = [appOperations(github), repositoryOperations(github)];

  async function perform({ route, parameters }, body, token) {
    if (route in forApp) {
      const verified = await jwtVerify(token, createPublicKey(APP_KEY), { issuer: String(APP_ID) }).catch(() => null);
      if (!verified) return failure(401, "A JSON web token could not be decoded");
      github.claims = verified.payload;
      if (verified.payload.exp > Date.now() / 1000 + 600) return failure(401, "'exp' is too far in the future");
      return forApp[route](parameters, body);
    }
    const [grant, repository] = [github.tokens.get(token), github.repositories.get(parameters.repo)];
    if (!grant) return failure(401, "Bad credentials");
    if (!repository || !mayReach(grant, repository)) return failure(404, "Not Found");
    if (route.includes("check-runs") && grant.permissions.checks !== "write") {
      return failure(403, "Resource not accessible by integration");
    }
    const [status, reply] = forRepository[route]({ ...parameters, repository }, body);
    const { limit, remaining } = github.rateLimit;
    const reset = Math.floor(Date.now() / 1000) + 3600;
    return [
      status,
      reply,
      { "x-ratelimit-limit": limit, "x-ratelimit-remaining": remaining, "x-ratelimit-reset": reset },
    ];
  }

  async function answer(request, response) {
    const { pathname, searchParams } = new URL(request.url.slice(API_PATH.length), github.url);
    const [, oldName] = /^\/repos\/acme\/([^/]+)/.exec(pathname) ?? [];
    if (github.renamed.has(oldName)) {
      const location = request.url.replace(`/acme/${oldName}/`, `/acme/${github.renamed.get(oldName)}/`);
      return response.writeHead(request.method === "GET" ? 301 : 307, { location }).end();
    }
    const found = findRoute({ ...forApp, ...forRepository }, request.method, pathname);
    if (!found) throw new Error(`${request.method} ${pathname} is not served`);
    const { route } = found;
    const body = Number(request.headers["content-length"]) > 0 ? await json(request) : undefined;
    const proceed = () => perform(found, body, request.headers.authorization?.split(" ")[1] ?? "");
    const [status, reply, headers] = (await github.intercept(route, body, proceed)) ?? (await proceed());
    const mismatches = [...requestProblems(route, searchParams, body), ...replyProblems(route, status, reply)];
    problems.push(...mismatches.map((problem) => `${route}: ${problem}`));
    github.calls.push({ route, url: request.url, body, status });
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(reply));
  }

  function mayFetch({ url, headers }) {
    const repository = github.repositories.get(/^\/acme\/(.+?)\.git\//.exec(url)?.[1]);
    const [user, token] = atob(headers.authorization?.split(" ")[1] ?? "").split(":");
    const isOpen = !repository?.isPrivate && !github.isInPrivateMode;
    return isOpen || (user === "x-access-token" && mayReach(github.tokens.get(token), repository));
  }

  const server = await gitServer({
    intercept(request, response) {
      if (request.url.startsWith(`${API_PATH}/`)) {
        answer(request, response).catch((error) => {
          if (error.code !== "ECONNRESET") problems.push(error.stack);
          response.destroy();
        });
      } else if (mayFetch(request)) return false;
      else response.writeHead(401, { "www-authenticate": 'Basic realm="GitHub"' }).end();
      return true;
    },
  });
  onTestFinished(() => expect(problems).toEqual([]));
  return Object.assign(github, { url: server.url, apiUrl: server.url + API_PATH });
}
