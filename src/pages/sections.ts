import { openRepository } from "../repository/open.js";
import { sectionMapOf } from "../repository/sections.js";
import { EMPTY } from "../repository/snapshot.js";
import type { Site } from "../site/site.js";

/** The sections that a submitter must choose from. None where one takes whatever names no section. */
export async function sectionChoices(site: Site): Promise<string[]> {
  const state = (await site.shared(openRepository)?.current()) ?? EMPTY;
  const sections = sectionMapOf(site.config["repository-section"], state);
  return sections.has("*") ? [] : [...sections.keys()];
}
