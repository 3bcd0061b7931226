import type { Config } from "../config/config.js";
import { splitKey } from "../config/option.js";
import type { Links } from "./links.js";

export interface MenuEntry {
  readonly label: string;
  readonly link: string;
  readonly isCurrent: boolean;
}

/** Returns the name of the view that is shown at the root of the site or of the tenant. */
export function rootView(config: Config, links: Links): string {
  return config[links.tenant ? "root-tenant-view" : "root-global-view"];
}

/** Without a `menu` option, the menu has every page that the configuration turns on. */
function defaultMenu(config: Config, links: Links): string[] {
  const builds = config["build-config"] !== undefined;
  const entries = [
    "Packages=?packages",
    builds && "Builds=?builds",
    builds && "Configs=?build-configs",
    !links.tenant && config["submit-data"] && config["submit-form"] && "Submit=?submit",
    !links.tenant && config["ci-data"] && config["ci-form"] && "CI=?ci",
    !links.tenant && "About=?about",
  ];
  return entries.filter((entry) => typeof entry === "string");
}

/** Builds the menu and highlights `section`, the view that the page belongs to, such as `builds` for a log. */
export function menuOf(config: Config, links: Links, section: string | undefined): MenuEntry[] {
  return (config.menu.length > 0 ? config.menu : defaultMenu(config, links)).map((entry) => {
    const [label, target] = splitKey(entry);
    return {
      label,
      link: target.startsWith("/") || target.includes(":") ? target : links.base + target,
      isCurrent: (target || `?${rootView(config, links)}`) === `?${section}`,
    };
  });
}
