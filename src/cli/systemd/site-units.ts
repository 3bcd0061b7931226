import { existsSync, readdirSync } from "node:fs";
import path from "node:path";
import type { Config } from "../../config/config.js";
import { UserError } from "../../platform/errors/user-error.js";
import { type Installation, lookUp } from "./installation.js";
import { BREP, type Footprint, footprintLines, unitLines } from "./service.js";
import { sitePaths } from "./site-paths.js";
import { commandLine, type Lines, unitText } from "./unit-file.js";

export interface SiteSettings {
  readonly name: string;
  readonly user: string;
  readonly configFile: string;
  readonly backupDir: string;
  readonly keepBackups: number;
  readonly archiveAfter: string;
  readonly cleanAfter: string;
}

/** Time for the server to end its handlers and answer their clients, once `shutdown-timeout` is over. */
const STOP_MARGIN_SECONDS = 15;

/** MemoryDenyWriteExecute is left off, because it stops Node's compiler. */
const HARDENING = [
  ...["NoNewPrivileges", "PrivateDevices", "LockPersonality", "RemoveIPC"],
  ...["SUIDSGID", "Namespaces", "Realtime"].map((what) => `Restrict${what}`),
  ...["Clock", "ControlGroups", "Hostname", "KernelLogs", "KernelModules", "KernelTunables"].map(
    (what) => `Protect${what}`,
  ),
]
  .map((setting) => `${setting}=true`)
  .concat(
    "ProtectProc=invisible",
    "RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK",
    "SystemCallArchitectures=native",
    "SystemCallFilter=@system-service",
    "SystemCallErrorNumber=EPERM",
    "UMask=0027",
  );

/** One command for each `ExecStart` line, without `brep` and `--config`. */
type Commands = readonly (readonly string[])[];

function execLines({ configFile }: SiteSettings, commands: Commands): Lines {
  return commands.map((command) => `ExecStart=${commandLine(...BREP, ...command, "--config", configFile)}`);
}

function serverUnit(config: Config, settings: SiteSettings, footprint: Footprint): string {
  const { port } = config.listen;
  const capabilities = port > 0 && port < 1024 ? "CAP_NET_BIND_SERVICE" : "";
  return unitText({
    Unit: unitLines("brep package repository and CI service", footprint, ["postgresql.service"]),
    Service: [
      "Type=exec",
      ...execLines(settings, [["serve"]]),
      config["tls-certificate"] !== undefined && "ExecReload=/bin/sh -c 'kill -HUP $MAINPID'",
      "Restart=on-failure",
      // With a shorter pause, systemd would soon give up on a server whose database is still starting.
      "RestartSec=3",
      "# SIGTERM goes to the server alone, so that its handlers can finish.",
      "KillMode=mixed",
      `TimeoutStopSec=${config["shutdown-timeout"] + STOP_MARGIN_SECONDS}`,
      "LimitNOFILE=65536",
      ...footprintLines(footprint),
      `CapabilityBoundingSet=${capabilities}`,
      capabilities !== "" && `AmbientCapabilities=${capabilities}`,
      ...HARDENING,
    ],
    Install: ["WantedBy=multi-user.target"],
  });
}

interface Chore {
  readonly name: string;
  readonly description: string;
  readonly calendar: string;
  readonly commands: Commands;
  readonly writes?: readonly string[];
}

function choresOf(config: Config, settings: SiteSettings): Chore[] {
  const builds = config["build-config"] !== undefined;
  const archive = ["builds", "archive", "--older-than", settings.archiveAfter];
  const monitor = ["builds", "monitor", "--report-timeout", "1d", "--clean"];
  return [
    {
      name: "backup",
      description: "backup",
      calendar: "02:00",
      commands: [["backup", settings.backupDir, "--keep", String(settings.keepBackups)]],
      writes: [settings.backupDir],
    },
    {
      name: "clean",
      description: "clean-up",
      calendar: "04:00",
      commands: [...(builds ? [archive] : []), ["clean", "--older-than", settings.cleanAfter]],
    },
    ...(builds
      ? [{ name: "monitor", description: "report of late builds", calendar: "hourly", commands: [monitor] }]
      : []),
  ];
}

function choreUnits(chore: Chore, settings: SiteSettings, site: Footprint): [string, string][] {
  const footprint = { ...site, writes: [...site.writes, ...(chore.writes ?? [])] };
  const service = unitText({
    Unit: unitLines(`brep ${chore.description}`, footprint, ["postgresql.service", `${settings.name}.service`]),
    Service: [
      "Type=oneshot",
      ...execLines(settings, chore.commands),
      "Nice=10",
      ...footprintLines(footprint),
      "CapabilityBoundingSet=",
      ...HARDENING,
    ],
  });
  const timer = unitText({
    Unit: [`Description=Timer for the brep ${chore.description}`],
    Timer: [`OnCalendar=${chore.calendar}`, "RandomizedDelaySec=10m", "Persistent=true"],
    Install: ["WantedBy=timers.target"],
  });
  const name = `${settings.name}-${chore.name}`;
  return [
    [`${name}.service`, service],
    [`${name}.timer`, timer],
  ];
}

/** The server's unit, and a service and a timer for each of its chores. */
export function siteInstallation(config: Config, settings: SiteSettings): Installation {
  const { name, user, configFile, backupDir } = settings;
  if (!config.isGiven("state-dir")) {
    throw new UserError(`set state-dir in ${configFile}: its default depends on who starts the server, and how`);
  }
  // The directory is given to the site's user, which must not happen to one such as /var/backups.
  const other = existsSync(backupDir) && readdirSync(backupDir).find((entry) => !/^\.?brep-|^lost\+found$/.test(entry));
  if (other) throw new UserError(`${backupDir} holds ${other}; give --backup-dir a directory of its own`);
  const { data, writes, reads } = sitePaths(config, configFile);
  // git, ssh and PostgreSQL's client read their settings in the home directory.
  const home = lookUp("passwd", user)?.[5] ?? config["state-dir"];
  const footprint = { user, workingDirectory: path.dirname(configFile), writes, reads: [...reads, home] };
  const chores = choresOf(config, settings);
  return {
    purpose: "the server and its timers",
    user,
    home,
    owns: [...data, backupDir],
    writes: [...writes, backupDir],
    files: new Map([
      [`${name}.service`, serverUnit(config, settings, footprint)],
      ...chores.flatMap((chore) => choreUnits(chore, settings, footprint)),
    ]),
    enabled: [`${name}.service`, ...chores.map((chore) => `${name}-${chore.name}.timer`)],
  };
}
