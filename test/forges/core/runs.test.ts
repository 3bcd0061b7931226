import { expect, test } from "vitest";
import { testOnBothDatabases } from "../../support/databases.js";
import { needs } from "../../support/needs.js";
import { startSite } from "../../support/site.js";
import { createForgeSite, gear, startForgeSite } from "./forge.js";

const BROWSER = { headers: { accept: "text/html" } };

testOnBothDatabases(
  "two servers build each commit once, and cancel what is superseded",
  async ({ config, context }) => {
    needs(context, "git");
    const { forge, site } = await startForgeSite({ ...config, "build-forced-rebuild-timeout": 0 });
    await site.start();
    const repository = forge.repository("gear");
    const first = repository.commit(gear());
    repository.git("branch", "copy");

    const replies = await Promise.all(
      site.servers.flatMap((server) => [
        site.announce(repository, "refs/heads/main", { server, delivery: "one" }),
        site.announce(repository, "refs/heads/copy", { server }),
      ]),
    );
    expect(replies.filter((reply) => reply === "nothing new to do")).toHaveLength(1);
    await forge.shows(first, "pending", /Waiting for 1 build/);
    await site.settled();
    expect(await site.rows("build_tenants")).toMatchObject([{ service_type: "ci-gitea", service_id: `1:${first}` }]);

    // The other branch still wants the first commit.
    const second = await site.push(repository);
    expect(forge.statusesOf(first).at(-1).state).toBe("pending");
    repository.git("branch", "--delete", "copy");
    await site.announce(repository, "refs/heads/copy");
    await forge.shows(first, "error", /refs\/heads\/copy was deleted or closed/);
    const third = await site.push(repository);
    await forge.shows(second, "error", new RegExp(`superseded by ${third.slice(0, 12)}`));

    expect(await site.takeAll({}, "&t=&t=ci&t=ci-github")).toEqual([]);
    const [taken, ...others] = await site.takeAll({}, "&t=ci-gitea");
    expect([taken.task.repositoryUrl, others]).toEqual([`${repository.url}#/heads/main@${third}`, []]);
    await site.report(taken, "error", { "update-status": "error", "update-log": "ok\ngear.cxx:3:1: error: no" });
    const { target_url } = await forge.shows(third, "failure", /gear.cxx:3:1: error: no/);
    expect(target_url).toMatch(/#first-error$/);
    expect(await (await fetch(target_url, BROWSER)).text()).toContain('id="first-error"');

    // A rebuild that is forced on this site's own page is reported too, however often.
    const tenant = taken.session.split("/")[0];
    const key = "pn=libgear&pv=1.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0";
    for (const [status, state] of [
      ["abort", "failure"],
      ["success", "success"],
    ]) {
      expect((await site.fetch(`@${tenant}?build-force&${key}&reason=again`, { method: "POST" })).status).toBe(200);
      await forge.shows(third, "pending");
      await site.report(await site.take(), status);
      await forge.shows(third, state);
    }

    // A branch that goes back to a canceled commit has it built, and a finished commit keeps its verdict.
    repository.git("reset", "--hard", second);
    await site.announce(repository);
    await forge.shows(second, "pending", /Waiting/);
    await site.report(await site.take(), "warning");
    await forge.shows(second, "success");
    expect(forge.statusesOf(third).at(-1).state).toBe("success");
    expect(site.list("ci-data")).toEqual([]);

    await expect.poll(async () => (await site.rows("forge_runs")).filter(({ due_at }) => due_at)).toEqual([]);
    const cleaned = await site.brep("clean", "--older-than", "0s");
    expect(cleaned.stdout).toContain("removed 2 heads of forges\nremoved 3 runs of forges");
    // The events stay for a week, so that a late redelivery is still recognized.
    expect(await site.announce(repository, "refs/heads/main", { delivery: "one" })).toBe("nothing new to do");
    expect(site.log).not.toMatch(/unable to/);
  },
);

test("a commit that cannot be built ends with the reason", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite();
  const cases = [
    [gear("1.0.0", "<b>: bold\n"), /unable to fetch repository information: manifest:6:1: .*<b>/],
    [gear("1.0.0", "builds: none ; It is retired.\n"), /There is nothing to build.*it is retired/],
  ];
  const shown = [];
  for (const [index, [files, reason]] of cases.entries()) {
    const repository = forge.repository(`gear${index}`);
    const commit = repository.commit(files);
    await site.announce(repository);
    shown.push(await forge.shows(commit, "failure", reason));
  }
  const page = await fetch(shown[0].target_url, BROWSER);
  expect(await page.text()).toMatch(/nothing was built: unable to fetch .*&lt;b&gt;/);

  const commit = await site.push(forge.repository("gear"), gear());
  const { target_url } = forge.statusesOf(commit).at(-1);
  await site.fetch(`?ci-cancel=${target_url.split("@")[1]}&reason=not+today`, { method: "POST" });
  await forge.shows(commit, "error", /Canceled: not today/);
});

test("outages, a rate limit and a crash leave no commit pending", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite();
  const repository = forge.repository("gear");
  const commit = repository.commit(gear());
  const failures = new Map([
    ["/branches/", 502],
    ["/git-upload-pack", 503],
  ]);
  forge.refuse = ({ url }) => {
    const [part, status] = [...failures].find(([part]) => url.includes(part)) ?? [];
    failures.delete(part);
    return status;
  };
  await site.announce(repository);
  await forge.shows(commit, "pending", /Waiting/);
  expect(failures.size).toBe(0);

  // The server dies while it sends the verdict, with another push acknowledged and not yet handled.
  const taken = await site.take();
  const hung = [];
  forge.refuse = ({ url }) => url.includes("/repos/") && hung.push(url) && "hang";
  await site.report(taken);
  repository.git("checkout", "--quiet", "-b", "topic");
  const other = repository.commit({});
  await site.announce(repository, "refs/heads/topic");
  await expect.poll(() => hung.length).toBe(2);
  await site.server.stop("SIGKILL");

  const limits = [429];
  forge.refuse = () => limits.pop();
  await site.start();
  await forge.shows(commit, "success");
  await forge.shows(other, "pending", /Waiting/);
  expect(site.log).toMatch(/trying again in \d s: the rate limit/);
  expect(await site.rows("build_tenants")).toHaveLength(2);
});

test("a commit waits for a busy toolchain, and what was given up can be sent again", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite();
  const repository = forge.repository("gear");
  const busy = { "toolchain-name": "busy" };
  await site.push(repository, gear());
  await site.take(busy);

  const commit = repository.commit({});
  forge.refuse = ({ url }) => url.includes("/repositories/") && 404;
  await site.announce(repository, "refs/heads/main", { delivery: "again" });
  await expect.poll(() => site.rows("forge_events")).toHaveLength(1);
  forge.refuse = ({ url }) => url.endsWith("/git-upload-pack") && 403;
  expect(await site.announce(repository, "refs/heads/main", { delivery: "again" })).toBe("event is queued");
  await forge.shows(commit, "failure", /unable to fetch/);
  forge.refuse = () => undefined;
  await site.announce(repository);
  await forge.shows(commit, "pending", /Waiting/);

  await site.report(await site.take());
  await forge.shows(commit, "pending", /another toolchain/);
  await site.report(await site.take(busy));
  await forge.shows(commit, "success", /2 builds passed/);
});

test("an upstream configuration whose GitHub set-up cannot work still starts", async () => {
  const site = await startSite({ "ci-github-app-webhook-secret": "missing", "ci-github-app-id-private-key": "1=gone" });
  expect(site.log).toMatch(/warning.*ci-github-app-webhook-secret: .*missing.*\?ci-github is off/);
  expect(site.log).toContain("ci-handler: it must be builtin:load");
  expect((await site.fetch("?ci-github&app-id=1", { method: "POST" })).status).toBe(503);
  expect((await site.brep("check")).exitCode).toBe(0);
});

test("only `brep check` calls the forge, and it names what is wrong", async () => {
  const { forge, site } = await createForgeSite();
  await site.start();
  expect([(await site.fetch("?ci-gitlab", { method: "POST" })).status, forge.requests]).toEqual([501, []]);
  forge.refuse = () => 401;
  expect(await site.brep("check")).toMatchObject({
    exitCode: 1,
    stderr: expect.stringMatching(/brep.conf:\d+: error: ci-gitea-token-file: the forge refuses the token/),
  });

  const wrong = { "ci-data": undefined, "ci-forge-publish": "git.example.org", "ci-forge-share": "a b" };
  const { stderr } = await (await createForgeSite(wrong)).site.brep("check");
  expect(stderr).toContain("ci-data: it must be set to build a forge's commits");
  expect(stderr).toContain("ci-forge-publish: submit-data is needed too");
  expect(stderr).toContain("ci-forge-publish: expected a token's name, '=' and a location");
  expect(stderr).toContain('ci-forge-share: invalid allow-list entry "a b"');
});
