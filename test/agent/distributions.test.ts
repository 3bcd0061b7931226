import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { startAgent, startController } from "./controller.js";
import { agentHome } from "./local.js";
import { barePackage, commitAll } from "./packages.js";

// What the agent does with the files in BREP_BINDIST. bpkg.test.ts has the real bpkg make them.

/** Has the agent build packages, each with its script as the install step, and resolves to their results. */
async function build(context, scripts, settings = "") {
  needs(context, "bwrap", "git", "tar");
  const home = agentHome({
    "agent.toml": `poll-seconds = 0.1\nlimits.artifact-mib = 1\n${settings}\n[[machine]]\nrecipe = "script.toml"`,
  });
  const controller = await startController();
  const sessions = scripts.map((script, index) => {
    const name = `app${index}`;
    writeFiles(home.at("git", name), { ...barePackage(name), "install.sh": script });
    const url = `file://${home.at("git", name)}#main@${commitAll(home.at("git", name))}`;
    return controller.add({
      name,
      "repository-url": url,
      "repository-type": "git",
      environment: "clang",
      "package-config": "-script.test: +bbot.bindist.upload:",
      interactive: "script.test",
    });
  });
  startAgent(
    home,
    "--config",
    home.at("agent.toml"),
    "--allow",
    `file://${home.at("git")}`,
    "--controller",
    controller.url,
  );
  return { home, controller, results: await Promise.all(sessions.map(controller.resultOf)) };
}

/** A script that leaves a result which lists `files`, and then runs `make` beside it. */
function leave(instance, files, make, more = {}) {
  const result = JSON.stringify({ package: { system_version: "1.0.0-0~debian12", files }, ...more });
  return `mkdir -p "$BREP_BINDIST/${instance}"; cd "$BREP_BINDIST/${instance}"; echo '${result}' > bindist-result.json\n${make}\n`;
}
const DEB = [{ type: "main.deb", path: "/elsewhere/app_1_amd64.deb", system_name: "app" }];

test("each kind of package is signed and uploaded, and archives join the artifact", async (context) => {
  const more = {
    architecture: "amd64",
    os_release: { name_id: "ubuntu", version_id: "24.04" },
    dependencies: [{ name: "libz" }],
  };
  const script = [
    'echo data > "$BREP_OUTPUT/file"\n',
    leave(
      "debian",
      [...DEB, { type: "changes", path: "app.changes" }],
      "touch app_1_amd64.deb app.changes libz.deb",
      more,
    ),
    leave("archive", [{ type: "tar.xz", path: "app.tar.xz" }], "touch app.tar.xz"),
  ].join("");

  const { home, controller, results } = await build(context, [script]);

  expect(results[0].status).toBe("success");
  expect(results[0].logs.install).toContain("note: the packages of libz are left to its own build");
  expect(results[0].logs.fetch).toContain("note: the environment name clang is left out");
  expect(results[0].logs.fetch).toContain("note: the breakpoint script.test is left out");
  expect(controller.uploads.map((form) => form.get("instance"))).toEqual(["archive", "debian"]);
  for (const form of controller.uploads) {
    await execa("tar", ["-x", "-C", home.at()], { input: Buffer.from(await form.get("archive").arrayBuffer()) });
  }
  const types = [...home.read("archive/bindist-result.manifest").matchAll(/file-type: (.*)/g)].map(([, type]) => type);
  expect(types).toEqual(["tar.gz", "sig", "intoto.jsonl", "tar.xz", "intoto.jsonl"]);
  expect(home.read("debian/bindist-result.manifest")).toContain(`: 1
distribution: debian
architecture: amd64
os-release-name-id: ubuntu
os-release-version-id: 24.04
package-name: app0
package-version: 1.0.0
package-system-version: 1.0.0-0~debian12
:
package-file-type: main.deb
package-file-path: app_1_amd64.deb
package-file-system-name: app
`);
  expect(fs.readdirSync(home.at("debian"))).toEqual([
    "app.changes",
    "app_1_amd64.deb",
    "app_1_amd64.deb.intoto.jsonl",
    "bindist-result.manifest",
  ]);
  expect((await home.verify(home.at("debian/app_1_amd64.deb"))).buildDefinition.externalParameters.package).toBe(
    "app0",
  );
});

test("packages that are not as the result says fail the upload, and nothing is sent", async (context) => {
  const clash = [
    { type: "tar.gz", path: "a.tar.gz" },
    { type: "other", path: "a.tar.gz.intoto.jsonl" },
  ];
  const cases = [
    [leave("debian", DEB, ""), "app_1_amd64.deb is not a file"],
    [leave("debian", DEB, "mkfifo app_1_amd64.deb"), "app_1_amd64.deb is not a file"],
    [leave("debian", DEB, "ln -s bindist-result.json app_1_amd64.deb"), "app_1_amd64.deb was replaced by a link"],
    [leave("debian", DEB, "head -c 2M /dev/zero > app_1_amd64.deb"), "take more than 1 MiB"],
    [leave("debian", DEB, "rm bindist-result.json"), "bindist-result.json is missing"],
    [leave("debian", DEB, "echo { > bindist-result.json"), "invalid bindist/app5/debian/bindist-result.json"],
    [leave("debian", [{ type: "main.deb", path: ".." }], ""), "package.files.0.path: expected one word"],
    [
      leave("archive", clash, "touch a.tar.gz a.tar.gz.intoto.jsonl"),
      "two files of the archive upload are named a.tar.gz.intoto.jsonl",
    ],
    [leave("alpine", DEB, ""), "BREP_BINDIST may hold only debian, fedora, archive"],
  ];

  const { controller, results } = await build(
    context,
    cases.map(([script]) => script),
  );

  expect(results.map(({ status, logs }) => [status, logs.upload])).toEqual(
    cases.map(([, message]) => ["error", expect.stringContaining(message)]),
  );
  expect(controller.uploads).toEqual([]);
});

test("the log says so if packages are made but uploads are off", async (context) => {
  const { results } = await build(context, [leave("debian", DEB, "touch app_1_amd64.deb")], "upload = false");

  expect(results[0].logs.install).toContain("note: no package is uploaded: this agent's uploads are off");
});
