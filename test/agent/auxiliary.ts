import fs from "node:fs";
import os from "node:os";
import { vi } from "vitest";
import { publicPem } from "../../src/agent/signing/keys.js";
import { COMPANION_FILES, configTemplate } from "../../src/config/template.js";
import { gitServer } from "../sources/git-server.js";
import { PROJECT } from "../support/brep.js";
import { startSite } from "../support/site.js";
import { startAgent, startController } from "./controller.js";
import { agentHome, KEY } from "./local.js";
import { barePackage, commitAll, under } from "./packages.js";

const INSTALLATIONS = "/usr/lib/postgresql";
const version = fs.existsSync(INSTALLATIONS) ? fs.readdirSync(INSTALLATIONS).at(-1) : undefined;
export const POSTGRESQL = `${INSTALLATIONS}/${version}`;

/** Returns the `[[auxiliary]]` table that the manual shows, for the version that is installed here. */
export function postgresqlMachine(context) {
  context.skip(!fs.existsSync(`${POSTGRESQL}/bin/initdb`), "needs Debian's postgresql package");
  const manual = fs.readFileSync(`${PROJECT}/docs/agents/auxiliary-machines.md`, "utf8");
  return /```toml\n(.*?)```/s.exec(manual)[1].replace(`${INSTALLATIONS}/15`, POSTGRESQL);
}

/** Sends `files` through CI on a real server and agent, and resolves to the verdict, the log and the provenance. */
export async function runThroughCi(agentToml, files, milliseconds = 100_000) {
  const git = await gitServer();
  const site = await startSite(
    {},
    {
      "brep.conf": `${configTemplate("var")}\nbuild-bot-agent-keys keys\nci-repository-allow ${git.url}\n`,
      buildtab: COMPANION_FILES.buildtab.replaceAll("x86_64", os.machine()),
      "keys/agent.pem": publicPem(KEY),
    },
  );
  const repository = git.repository("project.git");
  const commit = repository.commit(files);
  const home = agentHome({ "agent.toml": agentToml });
  const agent = startAgent(home, "--config", home.at("agent.toml"), "--controller", site.url, "--allow", git.url);

  const { reference } = await site.post("?ci", { repository: `${repository.url}#main@${commit}` });
  const text = async (target) => (await site.fetch(target)).text();
  const state = async () => JSON.parse(await text(`@${reference}/-/api/status`));
  const finished = vi.waitUntil(async () => (await state()).finished, { timeout: milliseconds, interval: 1000 });
  await Promise.race([finished, agent.exit.then(() => Promise.reject(new Error("the agent has exited")))]);

  const linksOf = async (page) => [...(await text(page)).matchAll(/href="([^"]+)"/g)].map(([, link]) => link);
  const links = await linksOf(`@${reference}`);
  async function provenance() {
    const downloads = await linksOf(links.find((link) => /\/1\.0\.0$/.test(link)));
    const archive = downloads.find((link) => link.endsWith(".tar.gz"));
    for (const suffix of ["", ".intoto.jsonl"]) {
      fs.writeFileSync(
        home.at(`built${suffix}`),
        Buffer.from(await (await site.fetch(archive + suffix)).arrayBuffer()),
      );
    }
    return (await home.verify(home.at("built"))).buildDefinition.internalParameters;
  }
  return { status: (await state()).status, log: await text(links.find((link) => link.includes("/log/"))), provenance };
}

/** Starts an agent whose script machine's table goes on with `toml`, and returns a task for a package with `files`. */
export async function startWithPackage(toml, files = {}) {
  const home = agentHome({
    "agent.toml": `poll-seconds = 0.1\n[[machine]]\nrecipe = "script.toml"\n${toml}`,
    ...under("app", { ...barePackage("app"), ...files }),
  });
  const location = `file://${home.at("app")}`;
  const url = `${location}#main@${commitAll(home.at("app"))}`;
  const controller = await startController();
  const options = ["--config", home.at("agent.toml"), "--controller", controller.url, "--allow", location];
  const agent = startAgent(home, ...options);
  return { controller, agent, task: { name: "app", "repository-url": url, "repository-type": "git" } };
}
