import { bindistOptions } from "./options/bindist.js";
import { buildOptions } from "./options/builds.js";
import { forgeOptions } from "./options/forges.js";
import { giteaOptions } from "./options/gitea.js";
import { githubOptions } from "./options/github.js";
import { gitlabOptions } from "./options/gitlab.js";
import { intakeOptions } from "./options/intake.js";
import { limitOptions } from "./options/limits.js";
import { loadingOptions } from "./options/loading.js";
import { mirrorOptions } from "./options/mirrors.js";
import { pageOptions } from "./options/pages.js";
import { repositoryOptions } from "./options/repository.js";
import { serverOptions } from "./options/server.js";

/** Every option that has a meaning, under its heading in the reference page. */
export const SECTIONS = {
  Server: serverOptions,
  "Access and limits": limitOptions,
  "Submit, CI and upload": intakeOptions,
  "Package repository": repositoryOptions,
  Mirrors: mirrorOptions,
  "Loading CI requests": loadingOptions,
  Forges: forgeOptions,
  "Binary packages": bindistOptions,
  Builds: buildOptions,
  "Gitea and Forgejo": giteaOptions,
  GitLab: gitlabOptions,
  GitHub: githubOptions,
  Pages: pageOptions,
};

/** Turns a union of object types into their intersection, which has the properties of all of them. */
type Merged<Union> = (Union extends unknown ? (each: Union) => void : never) extends (all: infer All) => void
  ? All
  : never;

export type Options = Merged<(typeof SECTIONS)[keyof typeof SECTIONS]>;

export const OPTIONS: Options = Object.assign({}, ...Object.values(SECTIONS));
