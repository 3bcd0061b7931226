import { once } from "node:events";
import http from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { fetchable, PUBLISH, packageOf, submit } from "../repository/support.js";
import { startSite } from "../support/site.js";

const relyingOn = (...locations) => ({
  "repository/settings/repositories.manifest": `: 1\n${locations.map((each) => `:\nrole: prerequisite\nlocation: ${each}\n`).join("")}`,
});

/** Publishes a new package with these `depends` values, and resolves to the lines that follow the first. */
function warningsFrom(site) {
  let count = 0;
  return async (...depends) => {
    const reply = await submit(
      site,
      packageOf(`app/1.${count++}.0`, depends.map((each) => `depends: ${each}`).join("\n")),
    );
    expect(reply.status).toBe(200);
    return reply.message.split("\n").slice(1);
  };
}

const missing = (text) => `  warning: missing dependencies: ${text}`;

test("dependencies that the repository lacks are named, and stop nothing", async () => {
  const site = await startSite(PUBLISH);
  await submit(site, "libfoo/1.2.0+3");
  const warnings = warningsFrom(site);

  expect(
    await warnings("* build2 >= 0.16.0", "* bpkg >= 0.16.0", "LibFoo == 1.2.0", "libnone | libfoo ^1.0.0"),
  ).toEqual([]);
  expect(await warnings("libfoo ^2.0.0", "libbar == $")).toEqual([missing("libfoo ^2.0.0, libbar == 1.1.0")]);
  expect(await warnings("{ libfoo liba libb } | libc ? ($windows)", "* tool")).toEqual([
    missing("liba and libb | libc, tool"),
  ]);
  expect(fetchable(site)).toHaveLength(4);
});

test("prerequisites supply dependencies, with their complements but not their own prerequisites", async () => {
  const upstream = await startSite(
    { ...PUBLISH, "repository-section": ["main", "extra", "private"] },
    {
      "repository/settings/main/repositories.manifest":
        ": 1\n:\nrole: complement\nlocation: ../extra\n:\nrole: prerequisite\nlocation: ../private\n",
    },
  );
  for (const section of ["main", "extra", "private"]) await submit(upstream, `lib${section}/1.0.0`, { section });
  const warnings = warningsFrom(await startSite(PUBLISH, relyingOn(`${upstream.url}1/main`)));

  expect(await warnings("libmain", "libextra", "libprivate", "liblate")).toEqual([missing("libprivate, liblate")]);
  await submit(upstream, "liblate/1.0.0", { section: "main" });
  expect(await warnings("liblate")).toEqual([]);
  await upstream.server.stop();
  expect(await warnings("libmain")).toEqual([]);
});

test("a prerequisite that fails or stalls is named without its password, and is not asked at every publish", async () => {
  const asked = [];
  const server = http.createServer((request, response) => {
    asked.push(request.url);
    if (request.url.includes("broken")) response.writeHead(500).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const host = `127.0.0.1:${server.address().port}`;
  const site = await startSite(PUBLISH, relyingOn(`http://me:secret@${host}/1/broken`, `http://${host}/1/stalled`));
  const warnings = warningsFrom(site);

  const expected = [
    `  info: unable to read http://${host}/1/broken: cannot fetch http://${host}/1/broken/repositories.manifest: HTTP status 500`,
    `  info: unable to read http://${host}/1/stalled: it is slow to answer`,
    missing("libfoo"),
  ];
  expect(await warnings("libfoo")).toEqual(expected);
  expect(await warnings("libfoo")).toEqual(expected);
  expect(asked).toHaveLength(2);
  expect(await site.server.stop()).toBe(0);
});

test("test packages that the section and its complements lack are named, and a constrained package is not", async () => {
  const links = ": 1\n:\nrole: complement\nlocation: ../extra\n:\nrole: prerequisite\nlocation: ../other\n";
  const site = await startSite(
    { ...PUBLISH, "repository-section": ["main", "extra", "other"] },
    { "repository/settings/main/repositories.manifest": links },
  );
  for (const section of ["main", "extra", "other"]) await submit(site, `in-${section}/1.0.0`, { section });
  const lines =
    "constrains: libmoon ^2.0.0\ntests: in-main == $\ntests: * in-extra\nexamples: in-other\nbenchmarks: in-main > $";
  expect((await submit(site, packageOf("app/1.0.0", lines), { section: "main" })).message).toBe(
    "package is published: app/1.0.0\n  warning: missing test packages: in-other, in-main > 1.0.0",
  );

  const page = await (await site.fetch("app/1.0.0")).text();
  expect(page).toMatch(/<h2>Constraints .*libmoon\s+<code>\^2\.0\.0<\/code>/s);
  expect(await (await site.fetch("-/api/packages/app/1.0.0")).json()).toMatchObject({
    constrains: [{ buildtime: false, alternatives: [{ packages: [{ name: "libmoon", constraint: "^2.0.0" }] }] }],
  });
});
