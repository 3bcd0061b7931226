import path from "node:path";
import { keyFileOf, loadAgentConfig } from "../../agent/config.js";
import type { Config } from "../../config/config.js";
import { UserError } from "../../platform/errors/user-error.js";
import { bracketed } from "../../platform/net/location.js";
import { findProgram } from "../../platform/process/find-program.js";
import { type Installation, lookUp } from "./installation.js";
import { BREP, CGROUP_SCRIPT, footprintLines, unitLines } from "./service.js";
import { commandLine, unitText } from "./unit-file.js";

export interface AgentSettings {
  readonly name: string;
  readonly user: string;
  readonly configFile: string | undefined;
}

/** Time for the agent to give its builds back, once `stop-seconds` is over. */
const STOP_MARGIN_SECONDS = 30;

/** The address that the site's tasks name, since an agent fetches only from its controllers and its allow-list. */
function controllerOf(site: Config): string {
  const { host, port } = site.listen;
  const local = { "0.0.0.0": "127.0.0.1", "::": "[::1]" }[host] ?? bracketed(host);
  return (site.host ?? `${site["tls-certificate"] === undefined ? "http" : "https"}://${local}:${port}`) + site.root;
}

/** Finds the absolute paths among the settings: keys, recipes and the directories of environments. */
function pathsIn(value: unknown): string[] {
  if (typeof value === "string") return path.isAbsolute(value) ? [value] : [];
  return typeof value === "object" && value !== null ? Object.values(value).flatMap(pathsIn) : [];
}

export async function agentInstallation(site: Config | undefined, settings: AgentSettings): Promise<Installation> {
  const { name, user, configFile } = settings;
  const defaultState = `/var/lib/${name}-agent`;
  // The unit sets this variable too, so the configuration is read as the service will read it.
  process.env.STATE_DIRECTORY = defaultState;
  const config = await loadAgentConfig(configFile === undefined ? {} : { config: configFile });
  const state = config["state-dir"];
  if (config.controllers.length === 0 && !site) throw new UserError(`${configFile} has no controllers`);
  const flags = [
    ...(configFile === undefined ? [] : ["--config", configFile]),
    ...(config.controllers.length === 0 && site ? ["--controller", controllerOf(site)] : []),
  ];

  const footprint = {
    user,
    workingDirectory: state,
    writes: [state],
    reads: pathsIn([configFile, config]),
    programs: [findProgram("bpkg") ?? []].flat(),
  };
  const unit = unitText({
    Unit: unitLines("brep build agent", footprint, site ? [`${name}.service`] : []),
    Service: [
      "Type=exec",
      `ExecStart=${commandLine("/bin/sh", CGROUP_SCRIPT, ...BREP, "agent", ...flags)}`,
      `Environment=STATE_DIRECTORY=${defaultState}`,
      "Restart=on-failure",
      "RestartSec=10",
      "# SIGTERM goes to the agent alone, so that its builds can finish.",
      "KillMode=mixed",
      `TimeoutStopSec=${Math.ceil(config["stop-seconds"]) + STOP_MARGIN_SECONDS}`,
      "# The agent limits each build's memory and processes itself, and outlives a build that runs out of memory.",
      "Delegate=yes",
      "OOMPolicy=continue",
      "TasksMax=infinity",
      "LimitNOFILE=65536",
      lookUp("group", "kvm") !== undefined && "SupplementaryGroups=kvm",
      "# Builds need namespaces, an uncovered /proc, newuidmap and /dev/kvm, which the server's restrictions would deny.",
      ...footprintLines(footprint),
    ],
    Install: ["WantedBy=multi-user.target"],
  });
  const keys = site?.["build-bot-agent-keys"];
  return {
    purpose: "an agent, which runs submitted code on this machine",
    user,
    home: state,
    owns: [state],
    writes: [state],
    files: new Map([[`${name}-agent.service`, unit]]),
    enabled: [`${name}-agent.service`],
    trust:
      keys === undefined
        ? undefined
        : { key: keyFileOf(config), file: path.join(keys, `${user}.pem`), server: `${name}.service` },
  };
}
