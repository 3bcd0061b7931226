import { expect, test } from "vitest";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { conflictingProject, fetchedIn } from "./build2-projects.js";
import { agentHome } from "./local.js";
import { under } from "./packages.js";

const RECIPE = `
dependencies = "source"
prelude = '''
offered() {
  for each in $(sed -n 's/^location: //p' "$BREP_REPOSITORY/packages.manifest"); do
    if [ -s "$BREP_REPOSITORY/$each/buildfile" ]; then echo source; else echo manifest; fi
  done | sort | uniq -c | xargs echo offered:
}
'''

[[step]]
id = "own.choose"
operation = "configure"
when = "conflict"
run = '''
offered
grep -h 'config.libmid.old' "$BREP_REPOSITORY"/listed/libmid/1.1.0/manifest "$BREP_REPOSITORY"/listed/libmid/1.1.0/build/root.build
echo LibMid/1.1.0+0 libz/1.2.0 libz/9.0.0 libz/not-a-version! libold > "$BREP_CHOICE"
'''

[[step]]
id = "own.update"
operation = "update"
run = "offered"
`;

test("a step chooses among the manifests of all versions, and only its choice is fetched", async (context) => {
  needs(context, "bwrap");
  const { site, files } = await conflictingProject();
  const home = agentHome({ ...under("app", files), "own.toml": RECIPE });
  const options = ["--recipe", home.at("own.toml"), "--state-dir", home.at("state"), "--output", home.at("out")];

  const { exitCode, stderr } = await brep(["build", ...options, "--allow", site.url], { cwd: home.at("app") });

  expect(exitCode, stderr).toBe(0);
  const [, fetch, configure, update] = home.read("out/app.log").split(/^== /m);
  expect(fetchedIn(fetch)).toEqual(["app/1.0.0", "libmid/1.2.0", "libz/1.2.0", "libz/2.0.0"]);
  expect(configure).toContain("\noffered: 6 manifest 4 source\n");
  expect(configure).toContain("depends: libold ? ($config.libmid.old)\nconfig [bool] config.libmid.old ?= true\n");
  expect(fetchedIn(configure)).toEqual(["libmid/1.1.0"]);
  expect(update).toContain("\noffered: 5 source\n");
});
