import { type PackageReference, refersTo } from "../../build2/package-reference.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { Release } from "../release.js";
import { type RepositoryState, storedNamed } from "../snapshot.js";

/** Returns the listed and yanked releases that an operator has named, and throws if a reference names none. */
export function selectReleases(
  state: RepositoryState,
  references: readonly PackageReference[],
  section: string | undefined,
): Release[] {
  const selected = references.flatMap((reference) => {
    const named = storedNamed(state, reference.name).filter(
      (each) => section === undefined || each.section === section,
    );
    const matches = named.filter((release) => refersTo(reference, release));
    if (matches.length > 0) return matches;
    const others = named.length > 0 ? `; there is ${named.map(({ version }) => version.text).join(", ")}` : "";
    throw new UserError(`${reference.text} is not published${section ? ` in ${section}` : ""}${others}`);
  });
  return [...new Set(selected)];
}
