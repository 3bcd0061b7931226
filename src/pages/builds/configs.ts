import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import { withQuery } from "../links.js";
import type { PageRequest } from "../page-request.js";
import { listHead, pagerOf, windowOf } from "../paging.js";
import type { Page } from "../render.js";
import { buildsOf } from "./data.js";

/**
 * Lists the buildtab's configurations without their arguments, which may hold secrets. A hidden configuration is listed
 * only when one of its classes is selected.
 */
export async function configsData(request: PageRequest) {
  const { buildtab } = await buildsOf(request);
  const selected = request.parameter("build-configs", "class", "class_name");
  if (selected && !buildtab.classes.includes(selected))
    throw new Refusal(400, `unknown configuration class ${selected}`);
  const configs = buildtab.configs.filter((config) =>
    selected ? buildtab.belongs(config, selected) : !buildtab.belongs(config, "hidden"),
  );
  const window = windowOf(request, request.config["build-config-page-entries"]);
  const shown = configs.slice(window.offset, window.offset + window.limit);
  return {
    class: selected,
    classes: buildtab.classes.map((name) => ({ name, base: buildtab.bases.get(name) })),
    ...listHead(configs.length, window),
    items: shown.map(({ name, target, machinePattern, classes }) => ({ name, target, machinePattern, classes })),
  };
}

export async function agentsData(request: PageRequest) {
  const agents = await (await buildsOf(request)).queries.agents();
  const items = agents.map(({ name, toolchainName, toolchainVersion, machines, seenAt }) => ({
    name,
    toolchain: { name: toolchainName, version: toolchainVersion },
    machines,
    seen: isoTime(seenAt),
  }));
  return { items };
}

export async function configsPage(request: PageRequest): Promise<Page> {
  const { config, links } = request;
  const configs = await configsData(request);
  const pager = pagerOf(configs, config["build-config-pages"], links.view("build-configs", configs.class));
  return {
    template: "builds/configs",
    title: "Build configurations",
    section: "build-configs",
    json: withQuery(links.api("build-configs"), { class: configs.class }),
    data: { configs, pager, agents: (await agentsData(request)).items },
  };
}
