import { defaulted, list, type OptionTable, optional } from "../option.js";
import { choice, count, directoryPath, filePath, integer, text } from "../value-types.js";

const view = choice("packages", "builds", "build-configs", "about", "submit", "ci", "advanced-search");

/** Upstream's view `ci-github` receives GitHub's webhooks at the root. Here any view does, so it shows the packages. */
const rootView = (summary: string) =>
  defaulted(
    { ...view, parse: (value, directory) => (value === "ci-github" ? "packages" : view.parse(value, directory)) },
    "packages",
    summary,
  );

export const pageOptions = {
  "root-global-view": rootView("The page at the root. Upstream's `ci-github` gives `packages`."),
  "root-tenant-view": rootView("The page at a tenant's root."),
  "tenant-name": defaulted(text(), "tenant", "What pages call a tenant."),
  logo: optional(text("XHTML"), "Shown in the header."),
  menu: list(text("LABEL=LINK"), "One menu entry. A link without `:` or a leading `/` is relative to the root."),
  "search-title": defaulted(text(), "Packages", "The title of the search page."),
  "search-description": optional(text("XHTML"), "Shown above the search form."),
  "search-page-entries": defaulted(count, 20, "Packages on a page."),
  "search-pages": defaulted(integer("COUNT"), 5, "Links in its pager."),
  "build-page-entries": defaulted(count, 20, "Builds on a page."),
  "build-pages": defaulted(integer("COUNT"), 5, "Links in its pager."),
  "build-config-page-entries": defaulted(count, 20, "Build configurations on a page."),
  "build-config-pages": defaulted(integer("COUNT"), 5, "Links in its pager."),
  "package-description": defaulted(integer("CHARACTERS"), 500, "How much of a description a brief page shows."),
  "package-changes": defaulted(integer("CHARACTERS"), 5000, "How much of the changes a brief page shows."),
  loadtab: optional(
    filePath(),
    "Upstream's list of further repositories, whose packages are shown and built beside the site's own.",
  ),
  "reviews-dir": optional(
    directoryPath,
    "Holds package reviews as `PROJECT/PACKAGE/VERSION/reviews.manifest`. Without it, pages show no reviews.",
  ),
  "reviews-url": optional(
    text("URL"),
    "Pages link to a file of reviews at this text followed by the file's path, with no separator between them.",
  ),
} satisfies OptionTable;
