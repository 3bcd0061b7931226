import { describe, expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import {
  conflictingProject,
  fetchedIn,
  generated,
  generator,
  greetLibrary,
  greetModule,
  greetTests,
  projectOf,
} from "./build2-projects.js";
import { startAgent, startController } from "./controller.js";
import { agentHome } from "./local.js";
import { barePackage, commitAll } from "./packages.js";

// The bpkg recipe with the real build2 tools.

const SECONDS = 900;
const INSTALLS = { "target-config": "config.install.root=/usr/local config.install.sudo=sudo" };

/** Has an agent build one task from a project. Resolves to the result, with all of its logs as `log`. */
async function build(context, files, task, ...options) {
  needs(context, "bwrap", "git", "g++", "bpkg", "b");
  const home = agentHome();
  writeFiles(home.at("git"), files);
  const url = `file://${home.at("git")}#main@${commitAll(home.at("git"))}`;
  const controller = await startController();
  const session = controller.add({ "repository-url": url, "repository-type": "git", ...task });
  startAgent(home, "--allow", `file://${home.at("git")}`, "--controller", controller.url, ...options);
  await expect.poll(() => controller.results, { timeout: SECONDS * 1000, interval: 250 }).toHaveLength(1);
  const result = await controller.resultOf(session);
  return { ...result, uploads: controller.uploads, log: Object.values(result.logs).join("") };
}

describe("the bpkg recipe", { timeout: SECONDS * 1000 }, () => {
  test("tests a library as built and as installed, with the test packages whose conditions hold", async (context) => {
    const values = {
      tests: "libgreet-tests ? ($c.target.class == 'linux')",
      examples: "elsewhere ? ($c.target.class == 'windows')",
    };
    const files = projectOf({
      libgreet: greetLibrary(Object.entries(values).map((pair) => pair.join(": "))),
      "libgreet-tests": greetTests(),
      elsewhere: greetTests("elsewhere"),
    });

    const { status, statuses, logs, log } = await build(context, files, { name: "libgreet", ...values, ...INSTALLS });

    expect(status, log).toBe("success");
    expect(Object.keys(statuses).join(" ")).toBe("fetch configure update test install test-installed uninstall upload");
    for (const name of ["subproject", "libgreet-tests"]) {
      expect(logs.test).toContain(`\n${name}: hello /sources/`);
      expect(logs["test-installed"]).toContain(`\n${name}: hello /work/build/libgreet/prefix/include/greet.h\n`);
    }
    for (const text of [logs.test, logs["test-installed"]]) expect(text).toContain("\nnote: elsewhere is not tested");
  });

  test("passes a package that can be neither tested nor installed", async (context) => {
    const files = {
      ...barePackage("plain"),
      "build/bootstrap.build": "project = plain\nusing config\n",
      buildfile: "./:\n",
    };
    const task = { name: "plain", ...INSTALLS, "package-config": "+bpkg.bindist.debian: +bbot.bindist.upload:" };

    const { status, logs, log, uploads } = await build(context, files, task);

    expect(status, log).toBe("success");
    expect(logs.test).toContain("\nnote: this step is left out, as plain has no test operation\n");
    expect(logs.bindist).toContain("\nnote: this step is left out, as plain has no install operation\n");
    expect(uploads).toEqual([]);
  });

  test("configures a build-time dependency in the host configuration that its UUID names", async (context) => {
    const files = projectOf({ gen: generator(), uses: generated("uses", ["depends: * gen"]) });
    const config = "{ --config-uuid=00000000-0000-0000-0000-000000000002 config.c.poptions=-DWORD }+ ?gen";

    const { status, logs, log } = await build(context, files, { name: "uses", "package-config": config });

    expect(status, log).toBe("success");
    expect(logs.test).toContain("\nuses: with the word\n");
  });

  test("finds out that an installation lacks a header", async (context) => {
    const files = greetLibrary([], { installsHeader: false });

    const { statuses, log } = await build(context, files, { name: "libgreet", ...INSTALLS });

    expect(statuses, log).toMatchObject({ test: "success", install: "success", "test-installed": "error" });
  });

  test.for([
    ["true", "with the word"],
    ["false", "generated"],
  ])("builds a host package in a host configuration, with host: %s", async ([host, text], context) => {
    const files = projectOf({
      gen: generator(["tests: * uses", "examples: runs"]),
      uses: generated("uses", []),
      runs: {
        ...barePackage("runs"),
        buildfile: "import gen = gen%exe{gen}\n./: testscript $gen\n./: test = $gen\n",
        testscript: "$* >|\n",
        "build/root.build": "using c\n",
      },
    });
    const task = {
      name: "gen",
      tests: "* uses",
      examples: "runs",
      "target-config": "config.cc.poptions=-DWORD config.install.root=/usr",
      host,
    };

    const { status, logs, log, uploads } = await build(context, files, task);

    expect(status, log).toBe("success");
    expect(logs.update).toContain("for-host-host/gen/gen");
    for (const each of host === "true" ? [logs.test, logs["test-installed"]] : [logs.test]) {
      expect(each).toContain(`\nuses: ${text}\n`);
      expect(each).toContain(`\n"${text}"\n`);
    }
    expect(logs.configure.includes("\nnote: the buildtab line is not in the class host")).toBe(host === "false");
    expect(logs.install).toMatch(/-DWORD .*for-host-install\/gen/);
    expect(uploads).toHaveLength(1);
  });

  test("builds a module, and tests it as built and as installed", async (context) => {
    const tests = barePackage("greet-tests");
    const files = projectOf({
      "libbuild2-greet": greetModule(["tests: * greet-tests"]),
      "greet-tests": {
        ...tests,
        "build/bootstrap.build": `${tests["build/bootstrap.build"]}using greet\n`,
        buildfile: "./: testscript\n",
        testscript: 'echo "greeting $greeting" >|\n',
      },
    });
    const task = { name: "libbuild2-greet", tests: "* greet-tests", ...INSTALLS, host: "true" };

    const { status, logs, log } = await build(context, files, task);

    expect(status, log).toBe("success");
    for (const text of [logs.test, logs["test-installed"]]) expect(text).toContain("\ngreeting from the module\n");
  });

  test("lets bpkg go back to an older version, and fetches only what it chooses", async (context) => {
    needs(context, "bpkg");
    const { site, files } = await conflictingProject();

    const { status, logs, log } = await build(context, files, { name: "app" }, "--allow", site.url);

    expect(status, log).toBe("success");
    expect(fetchedIn(logs.fetch)).toEqual(["app/1.0.0", "libmid/1.2.0", "libz/1.2.0", "libz/2.0.0"]);
    expect(fetchedIn(logs.configure)).toEqual(["libmid/1.1.0", "libold/1.0.0"]);
    expect(logs.configure).toContain("\nconfigured libmid/1.1.0");
  });

  test.for([
    ["archive", [], "", ["archive"], /libgreet-1.0.0-\S+\.tar\.xz$/m],
    ["debian", ["dh"], "", ["archive", "debian"], /libgreet-dev_1.0.0-0~\S+\.deb$/m],
    ["fedora", ["rpmbuild"], "--os-release-id=fedora", ["archive", "fedora"], /libgreet-devel-1.0.0-\S+\.rpm$/m],
  ])("makes and uploads %s packages", async ([kind, tools, word, instances, file], context) => {
    needs(context, "bpkg", ...tools);
    const task = { name: "libgreet", "package-config": `+bpkg.bindist.${kind}:${word} +bbot.bindist.upload:` };

    const { status, logs, log, uploads } = await build(context, greetLibrary(), task);

    expect(status, log).toBe("success");
    expect(uploads.map((form) => form.get("instance"))).toEqual(instances);
    expect(logs.upload).toMatch(file);
  });
});
