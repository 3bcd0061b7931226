import type { Migrations } from "../../platform/db/migrate.js";
import { up as sessions } from "./001-sessions.js";
import { up as tokens } from "./002-tokens.js";
import { up as builds } from "./004-builds.js";
import { up as remoteJobs } from "./005-remote-jobs.js";
import { up as credentials } from "./006-credentials.js";
import { up as logs } from "./007-logs.js";
import { up as forges } from "./008-forges.js";
import { up as audit } from "./009-audit.js";
import { up as delays } from "./010-delays.js";

/** Add a new migration at the end. Databases record these names, so a released name must never change. */
export const MIGRATIONS: Migrations = new Map([
  ["001-sessions", sessions],
  ["002-tokens", tokens],
  ["004-builds", builds],
  ["005-remote-jobs", remoteJobs],
  ["006-credentials", credentials],
  ["007-logs", logs],
  ["008-forges", forges],
  ["009-audit", audit],
  ["010-delays", delays],
]);
