import path from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { startAgent, startController } from "../../agent/controller.js";
import { agentHome } from "../../agent/local.js";
import { gitServer } from "../../sources/git-server.js";
import { PROJECT } from "../../support/brep.js";
import { createBuildSite } from "../../support/builds.js";
import { needs } from "../../support/needs.js";
import { writeFiles } from "../../support/scratch.js";
import { gear } from "./forge.js";

test("the load handler takes upstream's service values", async (context) => {
  needs(context, "git");
  const repository = (await gitServer()).repository("gear.git");
  repository.commit(gear());
  const site = createBuildSite({ "ci-repository-allow": "127.0.0.1" });
  async function load(id, values) {
    writeFiles(site.path(id), { "request.manifest": `: 1\nid: ${id}\nrepository: ${repository.url}#main\n${values}` });
    const handler = path.join(PROJECT, "handlers-examples/load");
    return (await execa(handler, ["--config", site.config, site.path(id)], { reject: false, all: true })).all;
  }

  expect(await load("a", "service-type: own\nservice-data: 1 2\nservice-action: start\n")).toContain("status: 200");
  expect(await load("b", "service-type: own\nservice-action: load\n")).toContain("no service is waiting");
  expect(await load("c", "service-type: own\nservice-action: stop\n")).toBe("unrecognized service action 'stop'");
  expect(await load("d", "service-id: 7\n")).toBe("service-id requires service-type");
  expect(await (await site.builds()).database.selectFrom("build_tenants").selectAll().execute()).toMatchObject([
    { id: "a", service_type: "own", service_id: "a", service_data: "1 2" },
  ]);
});

test("an agent does not use its logins for a fork's task", async (context) => {
  needs(context, "bwrap", "git", "tar");
  const intercept = ({ headers }, response) => !headers.authorization && response.writeHead(401).end();
  const server = await gitServer({ intercept });
  const repository = server.repository("gear.git");
  repository.commit(gear());
  const settings = `poll-seconds = 0.1\nlogins = ["http://agent:secret@${server.host}"]\n`;
  const home = agentHome({ "agent.toml": `${settings}[[machine]]\nrecipe = "script.toml"\n` });
  const controller = await startController();
  const task = { name: "libgear", "repository-url": `${repository.url}#main`, "repository-type": "git" };
  const [own, forks] = [controller.add(task), controller.add(task, {}, { "brep-untrusted": "true" })];
  startAgent(home, "--config", home.at("agent.toml"), "--allow", server.host, "--controller", controller.url);

  expect((await controller.resultOf(own)).statuses.fetch).toBe("success");
  expect((await controller.resultOf(forks)).logs.fetch).toContain("needs credentials");
});
