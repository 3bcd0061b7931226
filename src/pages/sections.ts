import { sectionMapOf } from "../repository/sections.js";
import { EMPTY } from "../repository/snapshot.js";
import type { PageParts } from "./parts.js";

/** Lists the sections that a submitter must choose from. The list is empty if the site has a default section (`*`). */
export async function sectionChoices(parts: PageParts): Promise<string[]> {
  const state = (await parts.repository?.current()) ?? EMPTY;
  const sections = sectionMapOf(parts.config["repository-section"], state);
  return sections.has("*") ? [] : [...sections.keys()];
}
