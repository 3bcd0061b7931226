import fs from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { serve } from "../../platform/net/serve.js";
import { createQueue, OWNED, packageOf, runExecutable, SECTIONS } from "./queue.js";
import { serveGit } from "./repositories.js";

const QUEUED = "200 package submission is queued: libgear/1.0.0";
const SETTINGS = "submit.config.bash";

test("the executable commits the archive as its author, and removes the request", async (context) => {
  const { target, directoryOf } = createQueue(context);
  target.add({ ".gitignore": "*.tar.gz\n" });
  const directory = directoryOf(await packageOf(), { note: "$(false) `false`" });
  const request = fs.readFileSync(path.join(directory, "request.manifest"), "utf8");
  const options = ["--committer-name", "The Queue", "--committer-email", "q@example.org"];

  const { stdout } = await runExecutable(...options, "--result-url", "https://q.example.org/", target.url, directory);

  const message = "package submission is queued: https://q.example.org/libgear/1.0.0";
  expect(stdout).toBe(`: 1\nstatus: 200\nmessage: ${message}\nreference: ${path.basename(directory)}\n`);
  expect(target.files()).toEqual([".gitignore", "1/testing/gears/libgear-1.0.0.tar.gz", SETTINGS]);
  expect(target.git("log", "-1", "--pretty=format:%an <%ae>%n%cn <%ce>%n%B")).toBe(
    `Gear Author <author@example.org>\nThe Queue <q@example.org>\nAdd libgear/1.0.0 to 1/testing/gears\n\n${request}`,
  );
  expect(fs.existsSync(directory)).toBe(false);
});

test.for([
  [[], "the target repository is missing"],
  [["--nonsense", "t"], "Unknown option '--nonsense'"],
  [["--control-allow", "a b", "t"], "invalid allow-list entry"],
  [["t", "/nonexistent"], "'/nonexistent' does not exist or is not a git working tree"],
  [["/nonexistent"], "git clone exited with code 128"],
])("the executable fails on the arguments %j, and leaves the request as it was", async ([args, message], context) => {
  const directory = createQueue(context).directoryOf(await packageOf());
  const run = await runExecutable(...args, directory);
  expect(run).toMatchObject({ exitCode: 1, stdout: "", stderr: expect.stringContaining(message) });
  expect(fs.readdirSync(directory)).toEqual(["libgear-1.0.0.tar.gz", "request.manifest"]);
});

test("without an author, the committer is the author", async (context) => {
  const { submit, target } = createQueue(context);
  expect(await submit({}, { "author-name": undefined, "author-email": undefined })).toBe(QUEUED);
  expect(target.git("log", "-1", "--format=%an <%ae>")).toBe("Submission Handler <noreply@example.com>\n");
});

test.for([
  [{}, { simulate: "success" }, QUEUED],
  [{}, { simulate: "fire" }, "400 unrecognized simulation outcome 'fire'"],
  [{}, { "author-name": undefined }, "400 author-name manifest value expected"],
  [{}, { "author-email": undefined }, "400 author-email manifest value expected"],
  [{}, { "author-name": "<.>" }, "400 invalid author-name manifest value '<.>'"],
  [{}, { section: "beta" }, "400 unrecognized section 'beta'"],
  [{}, { section: undefined }, "400 unrecognized section ''"],
  [{ name: "x" }, {}, "400 package archive is not valid\n  info: "],
  [{ project: "packages.manifest" }, {}, "400 the name 'packages.manifest' is reserved"],
])("commits nothing for %j with %o: %s", async ([what, values, reply], context) => {
  const { submit, target } = createQueue(context);
  expect((await submit(what, values)).slice(0, reply.length)).toBe(reply);
  expect(target.commitCount()).toBe(1);
});

test("a simulation needs no control repository", async (context) => {
  expect(await createQueue(context, OWNED).submit({}, { simulate: "success" })).toBe(QUEUED);
});

test.for([
  ["1/other", "sections['*']=1/other\nsections[stable]=\n"],
  ["2/stable", 'v=2\necho noise\nfor s in alpha stable; do sections[$s]="$v/$s/"; done\n'],
  ["a b", "declare -A sections=([stable]='./a b')\n"],
  ["included", 'source "$(dirname "$BASH_SOURCE")/more.bash"\n'],
  [".", "sections[stable]=.\n"],
])("the configuration is bash, and leads to %s", async ([directory, settings], context) => {
  const { submit, target } = createQueue(context, settings);
  target.add({ "more.bash": "sections[stable]=included\n" });
  expect(await submit()).toBe(QUEUED);
  expect(target.files()).toContain(path.join(directory, "gears/libgear-1.0.0.tar.gz"));
  expect(await submit()).toBe("422 duplicate submission");
});

test.for([
  [OWNED.replaceAll("\n", "\r\n"), "save the file with Unix line ends"],
  [`${SECTIONS}owners = owners\n# The end.\n`, "line 3: owners: command not found"],
  [`${OWNED}exit\n`, "must run to its end"],
  ["sections[stable]=../up\n", "'../up' is outside the working tree"],
])("a faulty configuration is an internal error: %j", async ([settings, cause], context) => {
  const { submit, target } = createQueue(context, settings);
  await expect(submit()).rejects.toThrow(cause);
  expect(target.commitCount()).toBe(1);
});

test("duplicates are found in every section and project, whatever their case", async (context) => {
  const { submit } = createQueue(context);
  await submit({ version: "1.2.3+2" }, { section: "alpha" });
  await submit({ name: "gear-1", version: "2" });

  expect(await submit({ name: "LibGear", version: "1.2.3+2", project: "other" })).toBe("422 duplicate submission");
  expect(await submit({ version: "1.2.3+1" })).toBe("422 newer revision libgear/1.2.3+2 is present");
  expect(await submit({ name: "gear", version: "1-2" })).toBe("422 submission conflicts with gear-1/2");
  expect(await submit({ version: "1.2" })).toMatch(/^200/);
});

test("a revision replaces lower ones in its own section only", async (context) => {
  const { submit, target } = createQueue(context);
  await submit({ version: "1.0.0" }, { section: "alpha" });
  await submit({ version: "1.0.0+1", project: "former" });
  await submit({ version: "1.0.0-b.1" });
  await submit({ version: "1.0.0+2" });
  expect(target.files()).toEqual([
    "1/alpha/gears/libgear-1.0.0.tar.gz",
    "1/testing/gears/libgear-1.0.0+2.tar.gz",
    "1/testing/gears/libgear-1.0.0-b.1.tar.gz",
    SETTINGS,
  ]);
});

test("the reference is pulled, and its own sections are searched", async (context) => {
  const { submit, reference, target } = createQueue(context, SECTIONS, "sections[legacy]=old\n");
  reference.add({ "old/gears/libgear-1.0.0.tar.gz": "not even an archive" });
  expect(await submit()).toBe("422 duplicate submission");
  expect(await submit({ version: "1.0.0+1" })).toMatch(/^200/);
  expect([reference.commitCount(), target.commitCount()]).toEqual([2, 2]);
});

test("a refused push is tried 11 times, and its reason is logged", async (context) => {
  const { submit, target, logged } = createQueue(context);
  target.hook("pre-receive", "echo closed today; exit 1");
  expect(await submit()).toBe("503 submission service temporarily unavailable");
  expect(logged.filter((line) => line.includes("closed today"))).toHaveLength(11);
});

test("the checks run again after someone else has pushed", async (context) => {
  const { submit, target } = createQueue(context);
  target.add({ "1/testing/gears/libgear-1.0.0+1.tar.gz": "" });
  const theirs = target.git("rev-parse", "main").trim();
  target.git("update-ref", "refs/heads/main", "main^");
  target.hook("pre-receive", `env -u GIT_QUARANTINE_PATH git update-ref refs/heads/main ${theirs}`);
  expect(await submit()).toBe("422 newer revision libgear/1.0.0+1 is present");
});

test("a push whose answer is lost counts as done", async (context) => {
  const { submit, target, at, logged } = createQueue(context);
  const server = await serveGit(at(), (request, response) => {
    if (request.url.endsWith("/git-receive-pack")) response.end = () => response.destroy();
  });
  expect(await submit({}, {}, [`${server.url}/target.git`])).toBe(QUEUED);
  expect([logged.length, target.commitCount()]).toEqual([1, 2]);
});

test("a target that is down is a 503, and its password is not logged", async (context) => {
  const { submit, logged } = createQueue(context);
  const { host } = await serve((request) => request.destroy());
  expect(await submit({}, {}, [`http://me:secret@${host}/t.git`])).toBe(
    "503 submission service temporarily unavailable",
  );
  expect(logged).toEqual([expect.stringContaining(`http://${host}/t.git`)]);
  expect(logged.join()).not.toContain("secret");
});
