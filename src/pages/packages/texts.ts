import type { Visit } from "../visit.js";
import type { DescribedManifest } from "./manifest.js";
import { renderText } from "./markup.js";

/** A package's descriptions and changes as HTML. Unless the page is full, each is cut at its configured length. */
export function textsOf(visit: Visit, { description, packageDescription, changes }: DescribedManifest) {
  const { config } = visit.site;
  const texts = [
    { id: "description", heading: "Description", source: description, length: config["package-description"] },
    {
      id: "packaging",
      heading: "Package description",
      source: packageDescription,
      length: config["package-description"],
    },
    { id: "changes", heading: "Changes", source: changes, length: config["package-changes"] },
  ];
  const { isFull } = visit;
  return texts.flatMap(({ id, heading, source, length }) =>
    source
      ? { id, heading, isFull, ...renderText(source.text, source.type, { id, limit: isFull ? undefined : length }) }
      : [],
  );
}
